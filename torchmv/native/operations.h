/* The interpreter for one type of number. machine.c includes this once with REAL as double, and once
 * as float. Scalars are doubles in both, and their own code runs here with n = 1. */

#define OPERAND(name, field) REAL *name = (REAL *)at->memory[it->field & 7] + (it->field >> 3)
#define SCALAR(name, field) const REAL name = scalars[it->field >> 3]
#define UNARY_CASE(name, formula)                        \
    case OP_##name: {                                    \
        OPERAND(as, a);                                  \
        EACH(i, n) { const REAL a = as[i]; out[i] = formula; } \
    } break;
#define BINARY_CASE(name, formula)                                  \
    case OP_##name: {                                               \
        OPERAND(as, a); OPERAND(bs, b);                             \
        EACH(i, n) { const REAL a = as[i], b = bs[i]; out[i] = formula; } \
    } break;
/* In these names, s marks an operand that is a scalar. */
#define MIXED_CASES(name, formula)                       \
    case OP_##name##_vs: {                               \
        OPERAND(as, a); SCALAR(b, b);                    \
        EACH(i, n) { const REAL a = as[i]; out[i] = formula; } \
    } break;                                             \
    case OP_##name##_sv: {                               \
        SCALAR(a, a); OPERAND(bs, b);                    \
        EACH(i, n) { const REAL b = bs[i]; out[i] = formula; } \
    } break;
#define TERNARY_CASES(name, formula)                                         \
    case OP_##name: {                                                        \
        OPERAND(as, a); OPERAND(bs, b); OPERAND(cs, c);                      \
        EACH(i, n) { const REAL a = as[i], b = bs[i], c = cs[i]; out[i] = formula; } \
    } break;                                                                 \
    case OP_##name##_vsv: {                                                  \
        OPERAND(as, a); SCALAR(b, b); OPERAND(cs, c);                        \
        EACH(i, n) { const REAL a = as[i], c = cs[i]; out[i] = formula; }    \
    } break;
/* Sixteen running results in double, joined in a fixed order. */
#define REDUCTION_CASES(name, identity, formula)                                                 \
    case OP_clear_##name: at->partials[it->out >> 3] = identity; break;                          \
    case OP_reduce_##name: {                                                                     \
        OPERAND(as, a);                                                                          \
        double running[16], *partial = at->partials + (it->out >> 3);                            \
        int64_t i = 0;                                                                           \
        EACH(k, 16) running[k] = identity;                                                       \
        for (; i + 16 <= n; i += 16)                                                             \
            _Pragma("GCC unroll 4") for (int q = 0; q < 16; q += 4)                              \
                EACH(k, 4) { const double a = running[q + k], b = as[i + q + k]; running[q + k] = formula; } \
        _Pragma("GCC unroll 4") for (int half = 8; half; half /= 2)                              \
            EACH(k, half) { const double a = running[k], b = running[k + half]; running[k] = formula; } \
        double a = running[0], b;                                                                \
        for (; i < n; i++) b = as[i], a = formula;                                               \
        b = *partial, *partial = formula;                                                        \
    } break;                                                                                     \
    case OP_join_##name: {                                                                       \
        double a = identity;                                                                     \
        for (int64_t block = 0; block < job->blocks; block++) {                                  \
            const double b = at->all_partials[block * job->reductions + it->a];                  \
            a = formula;                                                                         \
        }                                                                                        \
        out[0] = a;                                                                              \
    } break;

static void NAMED(interpret)(const Job *job, Place *at, int64_t first, int64_t end, int64_t n) {
    double *scalars = at->memory[SCALARS];
    int64_t atom = 0;
    for (const Instruction *it = job->code + first; it < job->code + end; it++) {
        OPERAND(out, out);
        switch (it->op) {
            UNARY(UNARY_CASE)
            BINARY(BINARY_CASE)
            ARITHMETIC(BINARY_CASE)
            ARITHMETIC(MIXED_CASES)
            TERNARY(TERNARY_CASES)
            REDUCTIONS(REDUCTION_CASES)
        case OP_fill: {
            SCALAR(a, a);
            EACH(i, n) out[i] = a;
        } break;
        case OP_atom: { /* Atom number `atom` of a column, as a scalar. */
            OPERAND(column, a);
            scalars[it->out >> 3] = column[atom - at->particle];
        } break;
        case OP_next_atom: /* The end of a loop over the atoms, whose body has `a` instructions. */
            if (++atom < job->particles) it -= it->a + 1;
            else atom = 0;
            break;
        case OP_draw: { /* The even step of a pair keeps the odd one's normals in the column a. */
            OPERAND(spare, a);
            const int64_t step = job->first_step + at->step;
            if (step % 2 && at->step > job->start) {
                EACH(i, n) out[i] = spare[i];
                break;
            }
            const uint64_t lane = job->lanes[at->replica * job->particles] + at->particle;
            double radius[CHUNK], cosine[CHUNK], sine[CHUNK];
            polar_normals(lane, step / 2, it->c, it->b, job->scale, n, radius, cosine, sine);
            const double *now = step % 2 ? sine : cosine;
            EACH(i, n) spare[i] = radius[i] * sine[i], out[i] = radius[i] * now[i];
        } break;
        case OP_load: case OP_store: case OP_accumulate: {
            const Array *array = job->arrays + it->b;
            const int64_t step = at->step - job->start, row = array->rows ? array->rows[step] : step;
            const int64_t stride = array->particle, scalar = (it->out & 7) == SCALARS;
            const int64_t offset = row * array->step + at->replica * array->replica +
                                   at->particle * stride + it->c;
            /* Every block computes the scalars, and only the first stores them. */
            const int repeated = scalar && (at->block || (at->replica && !array->replica));
            if (row < 0 || (it->op != OP_load && repeated)) break;
#define TRANSFER(type, stride)                                                   \
    {                                                                            \
        type *data = (type *)array->data + offset;                               \
        if (it->op == OP_load) EACH(i, n) out[i] = data[i * stride];             \
        else if (it->op == OP_store) EACH(i, n) data[i * stride] = out[i];       \
        else EACH(i, n) data[i * stride] += (type)out[i];                        \
    }
            if (array->itemsize == sizeof(REAL) && stride == 1) TRANSFER(REAL, 1)
            else if (array->itemsize == sizeof(double)) TRANSFER(double, stride)
            else TRANSFER(float, stride)
        } break;
        }
    }
}
