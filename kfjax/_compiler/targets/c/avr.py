"""The functions of C99's libm that avr-libc lacks, in terms of those that it has.

A filter's source holds only those that it calls, and only an AVR's compiler sees them.
"""

import re
import textwrap

# The bodies of functions of a float x. Each calls only earlier ones.
_BODIES = {
    "nearbyintf": """
        /* From 2^23 on, floats are whole numbers. */
        volatile float shifted = fabsf(x) + 8388608.0f;
        return fabsf(x) < 8388608.0f ? copysignf(shifted - 8388608.0f, x) : x;""",
    "exp2f": """
        return powf(2.0f, x);""",
    "log2f": """
        return logf(x) * 1.44269504f;""",
    "log1pf": """
        /* The quotient undoes the rounding of u. */
        float u = 1.0f + x;
        return u == 1.0f || u == INFINITY ? x : logf(u) * (x / (u - 1.0f));""",
    "expm1f": """
        float u = expf(x);
        return u == 1.0f ? x : fabsf(x) < 1.0f ? (u - 1.0f) * (x / logf(u)) : u - 1.0f;""",
    "asinhf": """
        float a = fabsf(x);
        if (a > 1e4f) return copysignf(logf(a) + 0.69314718f, x);
        return copysignf(log1pf(a + a * a / (1.0f + sqrtf(1.0f + a * a))), x);""",
    "acoshf": """
        if (x > 1e4f) return logf(x) + 0.69314718f;
        return x < 1.0f ? NAN : log1pf(x - 1.0f + sqrtf((x - 1.0f) * (x + 1.0f)));""",
    "atanhf": """
        return copysignf(0.5f * log1pf(2.0f * fabsf(x) / (1.0f - fabsf(x))), x);""",
    "erfseriesf": """
        /* The Taylor series of erf, for x between -1 and 1. */
        float sum = 0.0f;
        int k;
        for (k = 12; k > 0; k--) sum = x * x / (float)k * (1.0f / (float)(2 * k + 1) - sum);
        return 1.12837917f * x * (1.0f - sum);""",
    "erfcf": """
        /* Laplace's continued fraction. The square of high is exact. */
        float a = fabsf(x), sum = 0.0f, tail, high = truncf(a * 64.0f) / 64.0f;
        int k;
        if (a < 1.0f) return 1.0f - erfseriesf(x);
        if (a > 11.0f) return x > 0.0f ? 0.0f : 2.0f;
        for (k = 60; k > 0; k--) sum = 0.5f * (float)k / (a + sum);
        tail = expf(-high * high) * expf((high - a) * (high + a)) * 0.56418958f / (a + sum);
        return x > 0.0f ? tail : 2.0f - tail;""",
    "erff": """
        return fabsf(x) < 1.0f ? erfseriesf(x) : 1.0f - erfcf(x);""",
    "lgammaf": """
        /* Stirling's series from 4 on, and the reflection formula below zero. */
        float a = x < 0.0f ? 1.0f - x : x, product = 1.0f, r, y;
        if (fabsf(x) == INFINITY) return INFINITY;
        for (; a < 4.0f; a += 1.0f) product *= a;
        r = 1.0f / (a * a);
        y = (0.083333333f - r * (2.7777778e-3f - r * 7.9365079e-4f)) / a;
        y += (a - 0.5f) * (logf(a) - 1.0f) + 0.41893853f - logf(fabsf(product));
        if (!(x < 0.0f)) return y;
        return 1.14472989f - logf(sinf(3.14159265f * fabsf(x - nearbyintf(x)))) - y;""",
}


def definitions(source: str) -> list[str]:
    """The lines that supply what a source calls, or none if avr-libc has it all."""
    lines: list[str] = []
    for name, body in reversed(_BODIES.items()):
        if re.search(rf"\b{name}\(", "\n".join([source, *lines])):
            head = [
                f"#undef {name}",
                f"#define {name} own{name}",
                f"static float {name}(float x) {{",
            ]
            lines = [*head, textwrap.indent(textwrap.dedent(body).strip(), "    "), "}", *lines]
    return ["#ifdef __AVR__ /* avr-libc lacks these. */", *lines, "#endif"] if lines else []
