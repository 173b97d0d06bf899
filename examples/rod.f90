! Heating a rod that reacts: a simulation for `sparsetr drive`, with an adjoint.
!
! The temperature solves -T'' + T^3 = q, with T = 0 at both ends, and should be 1 in the middle half of the rod.
! It reads the heat q at the nodes from x.txt, and writes the misfit to f.txt and its gradient to g.txt.
!
!     gfortran -O2 -o rod rod.f90
!     yes 1 | head -n 100 > x0.txt
!     sparsetr drive --x0 x0.txt --lower 0 --upper 40 --dir job --plot rod.png -- ./rod
program rod
  implicit none
  double precision, parameter :: cost = 1d-5
  double precision, allocatable :: q(:), t(:), error(:), change(:)
  double precision :: h, entry
  integer :: n, i, unit, status

  open (newunit=unit, file='x.txt', status='old')
  n = 0
  do
    read (unit, *, iostat=status) entry
    if (status /= 0) exit
    n = n + 1
  end do
  allocate (q(n), t(0:n + 1), source=0d0)
  rewind (unit)
  read (unit, *) q
  close (unit)
  h = 1d0/(n + 1)

  do i = 1, 50
    change = solved(q - t(1:n)**3 + (t(0:n - 1) - 2*t(1:n) + t(2:n + 1))/h**2)
    t(1:n) = t(1:n) + change
    if (maxval(abs(change)) <= 1d-9*maxval(abs(t))) exit
  end do
  if (i > 50) error stop 'Newton''s method has not converged'
  error = merge(t(1:n) - 1, 0d0, abs([(i*h, i=1, n)] - 0.5d0) < 0.25d0)

  open (newunit=unit, file='g.txt')
  write (unit, '(es14.6)') h*(solved(error) + cost*q)
  close (unit)
  open (newunit=unit, file='f.txt')
  write (unit, '(es14.6)') h*sum(error**2 + cost*q**2)/2
  close (unit)

contains

  ! Solves the equation that is linearised at t, by Thomas's algorithm. It is symmetric, so it is the adjoint too.
  function solved(right) result(v)
    double precision, intent(in) :: right(:)
    double precision :: v(n), pivot(n)
    integer :: k

    pivot = 2 + 3*(h*t(1:n))**2
    v = h**2*right
    do k = 2, n
      pivot(k) = pivot(k) - 1/pivot(k - 1)
      v(k) = v(k) + v(k - 1)/pivot(k - 1)
    end do
    v(n) = v(n)/pivot(n)
    do k = n - 1, 1, -1
      v(k) = (v(k) + v(k + 1))/pivot(k)
    end do
  end function solved

end program rod
