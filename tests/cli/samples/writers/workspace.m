% The samples of Octave, whose -v7 is the format of MATLAB.
c = [-2.5; 1.25; 0.5; -7; 3e-5; 1234.5];
H = diag(4:9) - 1.5 * (diag(ones(5, 1), 1) + diag(ones(5, 1), -1)) + 0.25 * fliplr(eye(6));
save_header_format_string("# Created by Octave");

save -ascii c-octave-ascii.txt c
save c-octave.txt c
csvwrite("H-octave.csv", H);
save -ascii -tabs H-octave-ascii.txt H
save -v4 both-octave-v4.mat H c
save both-octave-text.mat H c
H = sparse(H);
f = c';
save -v7 both-octave-v7.mat H f
save -v6 H-octave-v6.mat H
save both-octave-sparse.txt H f
