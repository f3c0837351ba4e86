/* What the C of ptx_to_c.py needs: PTX's types, its rarer operations, and a loop for the threads.

   It reads the numbers of blocks, threads, arguments and results, the size of each array, and the
   arguments. It writes the results, and the number of instructions run. Each array is on the heap
   and of just its size, so that the sanitizer sees any access beside it. */
#include <fenv.h>
#include <float.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tgmath.h>

#define GARBAGE 0xFFFFFFFFFFFFFFFFull /* in a register that nothing has written: NaN, or true */
#define COUNT() (instructions++)
#define FLUSHED(x) ({ __auto_type y = (x); fpclassify(y) == FP_SUBNORMAL ? y * 0 : y; })
#define DIRECTED(mode, x) \
    ({ fesetround(mode); volatile __auto_type y = (x); fesetround(FE_TONEAREST); y; })

enum { rz = FE_TOWARDZERO, rm = FE_DOWNWARD, rp = FE_UPWARD };
static uint64_t $ctaid_x, $tid_x, instructions, carry;

#define INTEGER(name, type) \
    static inline type as_##name(uint64_t bits) { return (type)bits; } \
    static inline uint64_t of_##name(unsigned __int128 x) { return (type)x; }
#define INTEGERS(n) INTEGER(b##n, uint##n##_t) INTEGER(u##n, uint##n##_t) INTEGER(s##n, int##n##_t)
INTEGERS(8) INTEGERS(16) INTEGERS(32) INTEGERS(64)

#define REAL(name, type, word) \
    static inline type as_##name(uint64_t bits) { return (union { word w; type x; }){bits}.x; } \
    static inline uint64_t of_##name(type x) { return (union { type x; word w; }){x}.w; }
REAL(f32, float, uint32_t) REAL(f64, double, uint64_t)

static inline int as_pred(uint64_t bits) { return bits & 1; }
static inline uint64_t of_pred(uint64_t x) { return x & 1; }

/* Where a store goes. */
static char *st(uint64_t address, int size) {
    if (address % size) {
        fprintf(stderr, "An access of %d bytes is misaligned.\n", size);
        exit(1);
    }
    return (char *)address;
}

__attribute__((no_sanitize_address, noinline))
static char *fetched(volatile char *source, int size) {
    static _Alignas(16) char bytes[16];
    for (int k = 0; k < size; k++) bytes[k] = source[k];
    return bytes;
}

/* What a load gets. Only its first byte must lie in an array: LLVM reads three floats as four if
   they are aligned so, which can't fault. */
static char *ld(uint64_t address, int size) {
    (void)*(volatile char *)st(address, size);
    return fetched((char *)address, size);
}

static __int128 saturated(double x, int bits, int is_signed) {
    __int128 end = (__int128)1 << (bits - is_signed), low = is_signed ? -end : 0;
    return x != x ? 0 : x >= (double)end ? end - 1 : x <= (double)low ? low : (__int128)x;
}

static __int128 bit_field(__int128 x, int start, int length, int is_signed) {
    __int128 field = (x >> (start < 64 ? start : 64)) & (((__int128)1 << length) - 1);
    return is_signed && length && field >> (length - 1) ? field - ((__int128)1 << length) : field;
}

static uint64_t insert_bits(uint64_t field, uint64_t x, int start, int length) {
    uint64_t mask = (((__int128)1 << length) - 1) << start;
    return (x & ~mask) | (field << start & mask);
}

static uint32_t permute(uint64_t bytes, uint32_t choices) {
    uint32_t result = 0;
    for (int k = 0; k < 4; k++, choices >>= 4) {
        uint32_t byte = bytes >> 8 * (choices & 7) & 255;
        result |= (choices & 8 ? (byte >> 7) * 255 : byte) << 8 * k;
    }
    return result;
}

static __int128 with_carry(uint64_t a, uint64_t b, int bits, int negative, int reads, int sets) {
    __int128 mask = ((__int128)1 << bits) - 1, term = (b & mask) + (reads ? carry : 0);
    __int128 result = (a & mask) + (negative ? -term : term);
    if (sets) carry = result >> bits & 1;
    return result;
}

void run_thread(void **arrays);

static int64_t number(void) {
    int64_t x;
    if (fread(&x, sizeof x, 1, stdin) != 1) exit(1);
    return x;
}

int main(void) {
    int64_t blocks = number(), threads = number(), args = number(), count = args + number();
    int64_t sizes[count];
    void *arrays[count];
    for (int k = 0; k < count; k++) sizes[k] = number();
    for (int k = 0; k < count; k++) {
        arrays[k] = memset(malloc(sizes[k]), 0xFF, sizes[k]);
        if (k < args && sizes[k] && fread(arrays[k], sizes[k], 1, stdin) != 1) exit(1);
    }
    /* Backwards, which is the other order than the emulation's. No thread may depend on that. */
    for ($ctaid_x = blocks; $ctaid_x--;)
        for ($tid_x = threads; $tid_x--;) run_thread(arrays);
    for (int k = 0; k < count; k++) {
        if (k >= args) fwrite(arrays[k], sizes[k], 1, stdout);
        free(arrays[k]);
    }
    fwrite(&instructions, sizeof instructions, 1, stdout);
    return 0;
}
