"""The sizes at which the compiler changes its technique."""

# Up to this many rows, loops over rows are unrolled and each matrix entry is a value of its own.
# The code then grows as the cube of the size.
SCALAR = 6

# In a program with larger matrices, native code still treats those up to this size so.
SCALAR_AMONG_ARRAYS = 4

# Up to this many rows, portable products and factorizations are elementwise arithmetic. Beyond it,
# a call into BLAS or LAPACK is worth its overhead.
ELEMENTWISE = 12

# The size of a member that is left to XLA, such as one of long arrays.
LONG = 2**62

# The most rows of long arrays that gain from being worked on in one program, and so by one thread.
CACHED = 2**15

# The most numbers that such arrays may have, if each of their rows is a matrix.
CACHED_NUMBERS = 2**21

# An axis of this length is worth the lanes of a vector, even where a shorter one follows it.
LONG_AXIS = 64

# The most rows of a matrix in a block of members, which would otherwise leave the cache. A user's
# function with larger matrices is left to XLA's libraries.
MOST_ROWS = 48

# A user's function is too large to compile from this many equations on, or with this many nodes.
MOST_EQUATIONS = 10_000
MOST_NODES = 150_000

# The longest axis of an array that is split into entries, in a program whose size was measured.
# There a longer axis may be time.
MEASURED_ROWS = 16

# The most entries that one array is split into: enough for a smoother's joint factor.
ENTRIES = 4 * SCALAR**2

# The most entries of a constant, such as a mask, that is worked out while compiling.
FOLDED = 4096

# The most nodes that reading a program by entries may make. Larger ones compile faster as arrays.
OPERATIONS = 56_000

# A branch of at least this many operations is skipped if no member takes it.
BRANCH = 64

# At least this many operations on the same `rarely_changing` values are memoized.
MEMO = 16

# A branch costs XLA more, so there that pays only with a Cholesky factor of more than these rows.
MEMOIZED_FACTOR = 24

# The most scalar operations that XLA gets to fuse into one kernel.
FUSED = 500
