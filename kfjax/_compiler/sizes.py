"""The sizes at which the kernels change their technique."""

# Up to this many rows, loops over rows are unrolled and each matrix entry is a value of its own.
# The code then grows as the cube of the size.
SCALAR = 6

# A loop over this many members repays the longer compilation of such code up to more rows.
MANY = 512
SCALAR_FOR_MANY = 9

# Up to this many rows, products and factorizations are elementwise arithmetic. Beyond it, a call
# into BLAS or LAPACK is worth its overhead.
ELEMENTWISE = 12

# The size of a member that holds long arrays.
LONG = 2**62

# The most entries that one array is split into: enough for a smoother's joint factor.
ENTRIES = 4 * SCALAR**2

# The most scalar operations in one program. Larger ones compile faster as arrays.
OPERATIONS = 8000
