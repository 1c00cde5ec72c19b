/* Normal draws that equal those of noise/generator.py bit for bit. Every operation here is exactly
 * rounded. PyTorch's logarithm and square root need not be, so it takes them between the calls. */
#include "stream.h"

/* Fills `work` (3, rows, count) with u, 1 - s^2 and s, the sine at a quarter of the angle.
 * `words` is (4, pitch) and holds the pair, the coefficient and the key of each row. */
void begin_normals(const int64_t *words, int64_t pitch, int64_t rows, const int64_t *lanes,
                   int64_t count, double *work) {
    double u[CHUNK], v[CHUNK];
    for (int64_t first = 0, n; first < count; first += n) {
        for (n = 1; n < CHUNK && first + n < count && lanes[first + n] == lanes[first] + n;) n++;
        for (int64_t row = 0; row < rows; row++) {
            const int64_t *word = words + row;
            double *place = work + row * count + first;
            uniforms(lanes[first], word[0], word[pitch], word[2 * pitch], word[3 * pitch], n, u, v);
            EACH(i, n) {
                const double angle = v[i] * M_PI_2, square = angle * angle;
                double series = square * SINE[7];
#pragma GCC unroll 6
                for (int k = 6; k > 0; k--) series = (series + SINE[k]) * square;
                const double sine = angle + angle * series;
                place[i] = u[i];
                place[rows * count + i] = 1 - sine * sine;
                place[2 * rows * count + i] = sine;
            }
        }
    }
}

/* `work` now holds the radius, the cosine and the sine. `out` is (rows, 2, pitch). */
#define FINISH(real)                                                                              \
    void finish_##real(const double *work, int64_t rows, int64_t count, double scale, real *out, \
                       int64_t pitch) {                                                           \
        for (int64_t row = 0; row < rows; row++, work += count, out += 2 * pitch) EACH(i, count) { \
            const double radius = work[i] * scale, sine = work[2 * rows * count + i];             \
            const double half_sin = 2 * sine * work[rows * count + i];                            \
            const double half_cos = 1 - 2 * (sine * sine);                                        \
            out[i] = radius * (1 - 2 * half_sin * half_sin);                                      \
            out[pitch + i] = radius * (2 * half_sin * half_cos);                                  \
        }                                                                                         \
    }
FINISH(double)
FINISH(float)
