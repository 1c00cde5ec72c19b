/* The stream of noise/generator.py, in pieces that work on up to CHUNK particles at once. */
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { CHUNK = 256 };
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("omp simd") for (int64_t i = 0; i < (n); i++)

/* A vector of 32-bit words, each in the low half of 64 bits. MULTIPLY ignores the high halves. */
#if defined(__AVX512F__) && !defined(__clang__)
enum { WIDTH = 8 };
typedef int halves __attribute__((vector_size(64)));
typedef long long products __attribute__((vector_size(64)));
#define MULTIPLY(a, b) (words) __builtin_ia32_pmuludq512_mask((halves)a, (halves)b, (products){0}, -1)
#elif defined(__AVX2__)
enum { WIDTH = 4 };
typedef int halves __attribute__((vector_size(32)));
#define MULTIPLY(a, b) (words) __builtin_ia32_pmuludq256((halves)a, (halves)b)
#else
enum { WIDTH = 2 };
#define MULTIPLY(a, b) ((a & 0xFFFFFFFF) * b)
#endif
typedef uint64_t words __attribute__((vector_size(8 * WIDTH)));
typedef double reals __attribute__((vector_size(8 * WIDTH)));

/* Independent vectors are interleaved, so that one need not wait for its own product. */
enum { INTERLEAVED = 4 };
#define ALL(j) _Pragma("GCC unroll 4") for (int j = 0; j < INTERLEAVED; j++)

/* The 52 bits of two words, plus a half, as a fraction of 2^52. */
INLINE reals fraction(words high, words low) {
    const words bits = (high & 0xFFFFFFFF) << 20 | (low & 0xFFFFFFFF) >> 12;
    return (reals)(bits | 0x3FF0000000000000) - (1 - 0x1p-53);
}

/* Philox4x32-10 for n consecutive particles from `lane`, which is replica * 2^32 + particle.
 * It gives u in (0, 1) and v in (-1/2, 1/2), and writes on up to a multiple of 32. */
INLINE void uniforms(uint64_t lane, uint64_t pair, uint64_t coefficient, uint64_t key0,
                     uint64_t key1, int64_t n, double *u, double *v) {
    const words zero = {0}, m0 = zero + 0xD2511F53, m1 = zero + 0xCD9E8D57;
    words k0[10], k1[10], particle;
    for (int r = 0; r < 10; r++) {
        k0[r] = zero + (key0 + r * 0x9E3779B9ull);
        k1[r] = zero + (key1 + r * 0xBB67AE85ull);
    }
    for (int i = 0; i < WIDTH; i++) particle[i] = lane + i;
    for (int64_t i = 0; i < n; i += INTERLEAVED * WIDTH) {
        words c0[INTERLEAVED], c1[INTERLEAVED], c2[INTERLEAVED], c3[INTERLEAVED];
        ALL(j) {
            c0[j] = particle, c1[j] = zero + pair, c2[j] = zero + (lane >> 32);
            c3[j] = zero + coefficient, particle += WIDTH;
        }
#pragma GCC unroll 10
        for (int r = 0; r < 10; r++) ALL(j) {
            const words p0 = MULTIPLY(c0[j], m0), p1 = MULTIPLY(c2[j], m1);
            c0[j] = p1 >> 32 ^ (c1[j] ^ k0[r]), c2[j] = p0 >> 32 ^ (c3[j] ^ k1[r]);
            c1[j] = p1, c3[j] = p0;
        }
        ALL(j) {
            const reals first = fraction(c0[j], c1[j]), second = fraction(c2[j], c3[j]) - 0.5;
            memcpy(u + i + j * WIDTH, &first, sizeof first);
            memcpy(v + i + j * WIDTH, &second, sizeof second);
        }
    }
}

/* sin(x) / x in powers of x^2. */
static const double SINE[8] = {1.0,           -1.0 / 6,        1.0 / 120,        -1.0 / 5040,
                               1.0 / 362880, -1.0 / 39916800, 1.0 / 6227020800, -1.0 / 1307674368000};
