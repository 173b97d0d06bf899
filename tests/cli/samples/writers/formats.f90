! The samples of Fortran.
program formats
  implicit none
  real(8) :: c(6) = [-2.5d0, 1.25d0, 0.5d0, -7d0, 3d-5, 1234.5d0], H(6, 6) = 0
  integer :: i
  do i = 1, 6
    H(i, i) = 3 + i
    H(i, 7 - i) = 0.25d0
  end do
  do i = 1, 5
    H(i, i + 1) = H(i, i + 1) - 1.5d0
    H(i + 1, i) = H(i, i + 1)
  end do
  open (1, file="c-fortran-list.txt"); write (1, *) c
  open (1, file="c-fortran-wrapped.txt"); write (1, "(4D16.8)") c
  open (1, file="c-fortran-full-lines.txt"); write (1, "(3ES16.8)") c
  open (1, file="c-fortran-touching.txt"); write (1, "(5ES15.8)") c
  open (1, file="c-fortran-commas.txt"); write (1, "(4(G0.8, :, ', '))") c
  open (1, file="c-fortran-numbered.txt"); write (1, "(I5, F14.6)") (i, c(i), i = 1, 6)
  open (1, file="H-fortran-list.txt"); write (1, *) H
  open (1, file="H-fortran-wrapped.txt"); write (1, "(5F8.3)") H
  open (1, file="H-fortran-wrapped-rows.txt")
  do i = 1, 6
    write (1, "(4ES12.4)") H(i, :)
  end do
end program
