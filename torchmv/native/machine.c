/* A machine that runs the steps of a particle system. machine/assembly.py writes its code.
 *
 * An instruction applies one operation to a chunk of particles, which stays in the first cache. A
 * step is cut into phases wherever it needs a sum over all particles. The particles of a replica are
 * cut into blocks, and a thread takes one phase of one block at a time. */
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#endif
#include "stream.h"

#ifdef VECTOR_MATHS /* glibc's headers offer its vector functions only under -ffast-math. */
#define SIMD __attribute__((simd("notinbranch")))
#define OF_ONE(name) SIMD double name(double); SIMD float name##f(float);
#define OF_TWO(name) SIMD double name(double, double); SIMD float name##f(float, float);
OF_ONE(exp) OF_ONE(log) OF_ONE(sin) OF_ONE(cos) OF_TWO(pow)
#if __GLIBC_PREREQ(2, 35)
OF_ONE(tan) OF_ONE(tanh) OF_ONE(sinh) OF_ONE(cosh) OF_ONE(asin) OF_ONE(acos) OF_ONE(atan)
OF_ONE(expm1) OF_ONE(log1p) OF_ONE(erf) OF_TWO(atan2)
#endif
#endif

/* The operations. A flag is 0 or 1, and a maximum or a minimum keeps NaN, as PyTorch's does. */
#define CALL(X, name) X(name, MATH(name)(a))
#define UNARY(X)                                                                                 \
    X(copy, a) X(neg, -a) X(abs, MATH(fabs)(a)) X(single, (float)a) CALL(X, sqrt) CALL(X, exp)   \
    CALL(X, log) CALL(X, sin) CALL(X, cos) CALL(X, tan) CALL(X, tanh) CALL(X, sinh) CALL(X, cosh) \
    CALL(X, asin) CALL(X, acos) CALL(X, atan) CALL(X, expm1) CALL(X, log1p) CALL(X, erf)         \
    CALL(X, floor) CALL(X, ceil) CALL(X, rint) CALL(X, trunc)
#define LARGER (a > b) | (a != a) ? a : b
#define SMALLER (a < b) | (a != a) ? a : b
#define ARITHMETIC(X) X(add, a + b) X(sub, a - b) X(mul, a * b) X(div, a / b)
#define BINARY(X)                                                                              \
    X(max, LARGER) X(min, SMALLER) X(lt, a < b ? 1 : 0) X(le, a <= b ? 1 : 0)                  \
    X(eq, a == b ? 1 : 0) X(ne, a != b ? 1 : 0) X(pow, MATH(pow)(a, b))                        \
    X(atan2, MATH(atan2)(a, b)) X(fmod, MATH(fmod)(a, b))                                    \
    X(slope_at, (b == 0) & (a != a) ? 0 : a)
#define TERNARY(X) X(where, a != 0 ? b : c) X(add_product, c + a * b) X(sub_product, c - a * b)
#define REDUCTIONS(X) X(add, 0, a + b) X(max, -INFINITY, LARGER) X(min, INFINITY, SMALLER)

#define PLAIN(name, ...) EMIT(name)
#define MIXED(name, ...) EMIT(name) EMIT(name##_vs) EMIT(name##_sv)
#define SCALED(name, ...) EMIT(name) EMIT(name##_vsv)
#define STAGES(name, ...) EMIT(clear_##name) EMIT(reduce_##name) EMIT(join_##name)
#define OPERATIONS                                                                         \
    UNARY(PLAIN) BINARY(PLAIN) ARITHMETIC(MIXED) TERNARY(SCALED) REDUCTIONS(STAGES) EMIT(fill) \
    EMIT(atom) EMIT(next_atom) EMIT(draw) EMIT(load) EMIT(store) EMIT(accumulate)
#define EMIT(name) OP_##name,
enum { OPERATIONS };
#undef EMIT
#define EMIT(name) #name " "
const char *operations(void) { return OPERATIONS; }

/* An operand is 8 * offset + memory. CURRENT and NEXT change places after each step. */
enum { TEMPORARIES, SCALARS, CURRENT, NEXT, PRIVATE };
typedef struct { int64_t op, out, a, b, c; } Instruction;

/* A tensor outside the machine, with its strides. `rows` gives each step's row, or -1 for none. */
typedef struct {
    void *data;
    const int64_t *rows;
    int64_t itemsize, step, replica, particle;
} Array;

/* machine/loop.py fills this in. Phase p runs the scalar code from starts[2p], and then, for each
 * chunk, the code from starts[2p + 1] up to starts[2p + 2]. */
typedef struct {
    const Instruction *code;
    const int64_t *starts, *lanes;
    const Array *arrays;
    const double *constants;
    char *columns[3];
    double *partials;
    int64_t phases, scalars, temporaries, reductions, itemsize, replicas, particles, blocks, block;
    int64_t start, stop, first_step, threads;
    double scale;
} Job;

/* Where a thread is. */
typedef struct {
    void *memory[5];
    double *partials, *all_partials;
    int64_t step, replica, block, particle;
} Place;

#if defined(__FMA__) || defined(__aarch64__)
#define MULTIPLY_ADD __builtin_fma
#else
#define MULTIPLY_ADD(a, b, c) ((a) * (b) + (c))
#endif

/* The radius and the direction of n pairs of normals, within a few roundings of the generator's. */
static void polar_normals(uint64_t lane, uint64_t pair, uint64_t coefficient, uint64_t key,
                          double scale, int64_t n, double *restrict radius, double *restrict cosine,
                          double *restrict sine) {
    uniforms(lane, pair, coefficient, key & 0xFFFFFFFF, key >> 32, n, radius, sine);
    /* With u = m 2^e and m within a factor of sqrt(2) of 1, log m = 2 atanh((m - 1) / (m + 1)). */
    EACH(i, n) {
        union { double real; uint64_t bits; } m = {radius[i]}, e;
        const uint64_t shifted = m.bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD);
        e.bits = shifted >> 52 | 0x4330000000000000;
        m.bits = (shifted & 0x000FFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD;
        radius[i] = (m.real - 1) / (m.real + 1);
        cosine[i] = (e.real - (0x1p52 + 1023)) * (-2 * M_LN2);
    }
    EACH(i, n) {
        const double s = radius[i], square = s * s, fourth = square * square;
        double even = -4.0 / 17, odd = -4.0 / 19;
#pragma GCC unroll 4
        for (int k = 13; k > 0; k -= 4) {
            even = MULTIPLY_ADD(even, fourth, -4.0 / k);
            odd = MULTIPLY_ADD(odd, fourth, -4.0 / (k + 2));
        }
        radius[i] = MULTIPLY_ADD(s, MULTIPLY_ADD(odd, square, even), cosine[i]);
        const double angle = sine[i] * M_PI_2, z = angle * angle, zz = z * z;
        double low = SINE[6], high = SINE[7];
#pragma GCC unroll 3
        for (int k = 4; k >= 0; k -= 2) {
            low = MULTIPLY_ADD(low, zz, SINE[k]);
            high = MULTIPLY_ADD(high, zz, SINE[k + 1]);
        }
        sine[i] = angle * MULTIPLY_ADD(high, z, low);
    }
    EACH(i, n) {
        const double s = sine[i], squared = s * s, half_cos = MULTIPLY_ADD(-2, squared, 1);
        const double twice_half_sin = 4 * s * sqrt(1 - squared);
        radius[i] = sqrt(radius[i]) * scale;
        cosine[i] = MULTIPLY_ADD(2 * half_cos, half_cos, -1);
        sine[i] = twice_half_sin * half_cos;
    }
}

#define REAL double
#define MATH(name) name
#define NAMED(name) name##_double
#include "operations.h"
#undef REAL
#undef MATH
#undef NAMED
#define REAL float
#define MATH(name) name##f
#define NAMED(name) name##_float
#include "operations.h"

/* One phase of one step, for the block with the number `task` among those of all replicas. */
static void run_phase(const Job *job, Place *at, int64_t task, int64_t step, int64_t phase) {
    const int64_t parity = (step - job->start) % 2, *starts = job->starts + 2 * phase;
    at->step = step, at->replica = task / job->blocks, at->block = task % job->blocks;
    at->partials = job->partials + (parity * job->replicas * job->blocks + task) * job->reductions;
    at->all_partials = at->partials - at->block * job->reductions;
    at->particle = at->block * job->block;
    const int64_t end = at->block + 1 < job->blocks ? at->particle + job->block : job->particles;
    interpret_double(job, at, starts[0], starts[1], 1);
    for (; at->particle < end; at->particle += CHUNK) {
        const int64_t n = end - at->particle < CHUNK ? end - at->particle : CHUNK;
        const int64_t offset = (at->replica * job->particles + at->particle) * job->itemsize;
        at->memory[CURRENT] = job->columns[parity] + offset;
        at->memory[NEXT] = job->columns[!parity] + offset;
        at->memory[PRIVATE] = job->columns[2] + offset;
        (job->itemsize == 8 ? interpret_double : interpret_float)(job, at, starts[1], starts[2], n);
    }
}

/* A stage is the work between two waits. The last phase of a step has no sum to wait for, so it
 * shares its stage with the first phase of the next. Blocks that need no other take a single stage. */
static int64_t count_stages(const Job *job) {
    return job->blocks == 1 ? 1 : 1 + (job->stop - job->start) * (job->phases - 1);
}

static void run_stage(const Job *job, Place *at, int64_t task, int64_t stage) {
    const int64_t last = job->phases - 1;
    if (count_stages(job) == 1) {
        for (int64_t step = job->start; step < job->stop; step++)
            for (int64_t phase = 0; phase <= last; phase++) run_phase(job, at, task, step, phase);
    } else if (stage == 0) {
        run_phase(job, at, task, job->start, 0);
    } else {
        const int64_t step = job->start + (stage - 1) / last, phase = 1 + (stage - 1) % last;
        run_phase(job, at, task, step, phase);
        if (phase == last && step + 1 < job->stop) run_phase(job, at, task, step + 1, 0);
    }
}

/* A counter on a cache line of its own. */
typedef struct { _Alignas(64) _Atomic int64_t value; } Counter;

/* Claims a task and runs it. The result is 0 if another thread has claimed it for this stage. */
static int take(const Job *job, Place *at, Counter *claims, int64_t task, int64_t stage) {
    int64_t expected = stage;
    if (atomic_load(&claims[task].value) != stage) return 0;
    if (!atomic_compare_exchange_strong(&claims[task].value, &expected, stage + 1)) return 0;
    run_stage(job, at, task, stage);
    return 1;
}

/* No thread waits for another to arrive, only for work that has been claimed. A thread takes its own
 * tasks from the front, and then those of the others from the back. So one that has lost its core to
 * another process is not missed. */
static void work(const Job *job, Place *at, Counter *claims, Counter *done, int64_t thread) {
    const int64_t tasks = job->replicas * job->blocks, threads = job->threads;
    for (int64_t stage; (stage = atomic_load(&done->value) / tasks) < count_stages(job);) {
        for (int64_t k = 0; k < threads; k++) {
            const int64_t owner = (thread + k) % threads;
            const int64_t first = owner * tasks / threads, end = (owner + 1) * tasks / threads;
            int64_t taken = 0;
            while (first + taken < end &&
                   take(job, at, claims, k ? end - 1 - taken : first + taken, stage))
                taken++;
            if (taken) atomic_fetch_add(&done->value, taken);
            if (atomic_load(&done->value) >= (stage + 1) * tasks) break;
        }
        for (int64_t spins = 0; atomic_load(&done->value) < (stage + 1) * tasks; spins++)
            if (spins > 1 << 16) nanosleep(&(struct timespec){0, 20000}, NULL);
    }
}

/* Takes the steps from job->start to job->stop. The result is 0 if memory is short. */
int run(const Job *job) {
    const int64_t tasks = job->replicas * job->blocks;
    const int64_t vectors = job->temporaries * CHUNK * job->itemsize;
    const int64_t own = vectors + (job->scalars + 8) / 8 * 64;
    Counter *claims = aligned_alloc(64, (tasks + 1) * sizeof(Counter) + job->threads * own);
    if (!claims) return 0;
    memset(claims, 0, (tasks + 1) * sizeof(Counter));
#pragma omp parallel num_threads(job->threads) if (job->threads > 1)
    {
        char *memory = (char *)(claims + tasks + 1) + omp_get_thread_num() * own;
        Place at = {.memory = {memory, memory + vectors, memory, memory, memory}};
        memcpy(at.memory[SCALARS], job->constants, job->scalars * sizeof(double));
        work(job, &at, claims, claims + tasks, omp_get_thread_num());
    }
    free(claims);
    return 1;
}
