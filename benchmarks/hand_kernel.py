"""The speed limit: the control-rate simulation derived by hand and compiled by Numba.

It makes the same starts as jaxlik, under the same stopping rules. It leaves out only the rare work:
scattered restarts and the bridge at r = 0. Derivatives are taken in the moments (f1, f2, V11, V12,
V22), summed over studies, and then carried to theta by the chain rule.
"""

import math

import numba
import numpy as np

compiled = numba.njit(fastmath={"contract", "reassoc", "arcp", "nsz"}, error_model="numpy")
Z = 1.959963984540054


@compiled
def precision(t, gamma):
    a = t[3] + t[1] * t[1] * t[4] + gamma[0]
    b, c = t[1] * t[4], t[4] + gamma[1]
    det = a * c - b * b
    return c / det, -b / det, a / det, det


@compiled
def pull_back(t, m0, m1, m2, m3, m4):
    """A derivative in the moments as a derivative in theta."""
    slope = t[2] * m0 + t[4] * (2 * t[1] * m2 + m3)
    return m0, slope, t[1] * m0 + m1, m2, t[1] * (t[1] * m2 + m3) + m4


@compiled
def to_theta(left, right, m):
    for k in range(5):
        m[0, k], m[1, k], m[2, k], m[3, k], m[4, k] = pull_back(
            left, m[0, k], m[1, k], m[2, k], m[3, k], m[4, k]
        )
    for k in range(5):
        m[k, 0], m[k, 1], m[k, 2], m[k, 3], m[k, 4] = pull_back(
            right, m[k, 0], m[k, 1], m[k, 2], m[k, 3], m[k, 4]
        )


@compiled
def expand(t, y, gamma, observed, g, h):
    """The log-likelihood; the score into g, and the observed or expected information into h."""
    w = 1.0 if observed else 0.0
    f1, f2, loglik = t[0] + t[1] * t[2], t[2], 0.0
    g0 = g1 = g2 = g3 = g4 = h00 = h01 = h11 = h02 = h03 = h04 = h12 = h13 = h14 = 0.0
    h22 = h23 = h24 = h33 = h34 = h44 = 0.0
    for i in range(len(y)):
        p, q, s, det = precision(t, gamma[i])
        e1, e2 = y[i, 0] - f1, y[i, 1] - f2
        z1, z2 = p * e1 + q * e2, q * e1 + s * e2
        loglik -= 0.5 * (math.log(det) + e1 * z1 + e2 * z2)
        g0, g1, g2 = g0 + z1, g1 + z2, g2 + 0.5 * (z1 * z1 - p)
        g3, g4 = g3 + z1 * z2 - q, g4 + 0.5 * (z2 * z2 - s)
        z1, z2, sign = w * z1, w * z2, 1 - 2 * w
        u, v = p * z2 + q * z1, q * z2 + s * z1
        h00, h01, h11 = h00 + p, h01 + q, h11 + s
        h02, h03, h04 = h02 + p * z1, h03 + u, h04 + q * z2
        h12, h13, h14 = h12 + q * z1, h13 + v, h14 + s * z2
        h22 += p * (z1 * z1 + sign * 0.5 * p)
        h23 += z1 * u + sign * p * q
        h24 += q * (z1 * z2 + sign * 0.5 * q)
        h33 += z2 * u + z1 * v + sign * (p * s + q * q)
        h34 += z2 * v + sign * q * s
        h44 += s * (z2 * z2 + sign * 0.5 * s)
    h[0, 0], h[0, 1], h[0, 2], h[0, 3], h[0, 4] = h00, h01, h02, h03, h04
    h[1, 0], h[1, 1], h[1, 2], h[1, 3], h[1, 4] = h01, h11, h12, h13, h14
    h[2, 0], h[2, 1], h[2, 2], h[2, 3], h[2, 4] = h02, h12, h22, h23, h24
    h[3, 0], h[3, 1], h[3, 2], h[3, 3], h[3, 4] = h03, h13, h23, h33, h34
    h[4, 0], h[4, 1], h[4, 2], h[4, 3], h[4, 4] = h04, h14, h24, h34, h44
    to_theta(t, t, h)
    g[0], g[1], g[2], g[3], g[4] = pull_back(t, g0, g1, g2, g3, g4)
    h[1, 1] -= w * 2 * t[4] * g2
    h[1, 2] = h[2, 1] = h[1, 2] - w * g0
    h[1, 4] = h[4, 1] = h[1, 4] - w * (2 * t[1] * g2 + g3)
    return loglik


@compiled
def solve(h, rhs, fixed, work, step):
    """LDL' with absolute pivots, on the coordinates outside the bit mask `fixed`."""
    concave = True
    for j in range(5):
        step[j] = 0.0 if fixed >> j & 1 else rhs[j]
        for k in range(j, 5):
            work[j, k] = (1.0 if j == k else 0.0) if (fixed >> j | fixed >> k) & 1 else h[j, k]
    for j in range(5):
        floor = 1e-13 * abs(h[j, j]) + 1e-300
        concave &= work[j, j] > -floor
        inverse = 1 / max(abs(work[j, j]), floor)
        for k in range(j + 1, 5):
            ratio = work[k, j] = work[j, k] * inverse if abs(work[j, j]) > floor else 0.0
            step[k] -= ratio * step[j]
            for m in range(k, 5):
                work[k, m] -= ratio * work[j, m]
        step[j] *= inverse
    for j in range(3, -1, -1):
        for k in range(j + 1, 5):
            step[j] -= work[k, j] * step[k]
    return concave


@compiled
def local_search(t, y, gamma, held, pinned, best, to_beat, width, vectors, matrices):
    """Search from t, in place. Minus infinity if the search is given up."""
    g, step, trial, rest = vectors[0], vectors[1], vectors[2], vectors[3]
    h, work = matrices[0], matrices[1]
    observed, loglik, length, slope = False, -np.inf, 0.0, 0.0
    step[:] = 0.0
    for count in range(400):
        for k in range(5):
            trial[k] = t[k] + length * step[k]
        trial[3], trial[4] = max(trial[3], 0.0), max(trial[4], 0.0)
        value = expand(trial, y, gamma, observed, g, h)
        gain = value - loglik
        if not (gain >= 1e-4 * length * slope or (slope < 1e-7 and gain > -1e-6)):
            shrink = min(0.5, max(0.1, 0.5 * length * slope / (length * slope - gain)))
            length *= 0.75 if trial[3] == 0 < t[3] or trial[4] == 0 < t[4] else shrink
            continue
        loglik, fixed, crossing, decrement = value, held | pinned, 0, 0.0
        for k in range(5):
            t[k] = trial[k]
            fixed |= (k >= 3 and t[k] == 0 and g[k] <= 0) << k
        concave = solve(h, g, fixed, work, step)
        for k in range(5):
            decrement += g[k] * step[k]
            trial[k], rest[k] = 0.0, g[k]
        for k in (3, 4):
            staged = to_beat > -np.inf and best[k] == 0 and t[k] > 0.05 * width[k]
            lowest = min(t[k] / 3, math.sqrt(10 * t[k] * width[k])) if staged else 0.0
            if t[k] + step[k] < lowest:
                crossing, trial[k] = crossing | 1 << k, lowest - t[k]
                for j in range(5):
                    rest[j] -= h[j, k] * trial[k]
        if crossing:
            solve(h, rest, fixed | crossing, work, step)
        slope, length, merges = 0.0, 1.0, loglik < to_beat and not pinned
        for k in range(5):
            step[k] += trial[k]
            slope += g[k] * step[k]
            merges &= abs(t[k] + step[k] - best[k]) <= (0.2 * width[k] if best[k] else 0.0)
        if observed and concave and not pinned and decrement < 1e-12:
            for k in range(5):
                t[k] += step[k]
            return loglik
        if merges or slope < 0 or (pinned and count and loglik + 2 * decrement + 3 < to_beat):
            break
        observed = decrement <= 1 and (concave or decrement <= 1e-7)
        pinned *= decrement > 1e-3
    return -np.inf


@compiled
def maximise(best, y, gamma, held, vectors, matrices):
    t, width, top = vectors[4], vectors[5], -np.inf
    for turn in range(4):
        for k in range(5):
            t[k] = best[k]
        if turn == 1:
            t[3], t[4] = 1e4 * (t[3] + width[3]), 1e4 * (t[4] + width[4])
        elif turn > 1:
            t[turn + 1] = 0.0
        pinned = 1 << turn + 1 if turn > 1 else 0
        loglik = local_search(t, y, gamma, held, pinned, best, top, width, vectors, matrices)
        if loglik > top + 1e-8:
            top = loglik
            for k in range(5):
                best[k], width[k] = t[k], 1 / math.sqrt(abs(matrices[0, k, k]))
    return top


@compiled
def determinant(m, dropped, work):
    for j in range(5):
        for k in range(5):
            work[j, k] = (1.0 if j == k else 0.0) if (dropped >> j | dropped >> k) & 1 else m[j, k]
    result = 1.0
    for j in range(5):
        pivot = j
        for k in range(j + 1, 5):
            pivot = k if abs(work[k, j]) > abs(work[pivot, j]) else pivot
        if pivot != j:
            result = -result
            for k in range(j, 5):
                work[j, k], work[pivot, k] = work[pivot, k], work[j, k]
        result *= work[j, j]
        for k in range(j + 1, 5):
            ratio = work[k, j] / work[j, j]
            for column in range(j + 1, 5):
                work[k, column] -= ratio * work[j, column]
    return result


@compiled
def skovgaard(hat, tilde, gamma, m):
    """S, with q in the slope's column."""
    m[:] = 0.0
    d1, d2 = hat[0] + hat[1] * hat[2] - tilde[0] - tilde[1] * tilde[2], hat[2] - tilde[2]
    q0 = q1 = q2 = q3 = q4 = 0.0
    for i in range(len(gamma)):
        p, q, s, _ = precision(tilde, gamma[i])
        p_hat, q_hat, s_hat, _ = precision(hat, gamma[i])
        z1, z2 = p * d1 + q * d2, q * d1 + s * d2
        q0, q1, q2 = q0 + z1, q1 + z2, q2 + 0.5 * (p - p_hat)
        q3, q4 = q3 + q - q_hat, q4 + 0.5 * (s - s_hat)
        rows = (
            (p, q, p * z1, p * z2 + q * z1, q * z2),
            (q, s, q * z1, q * z2 + s * z1, s * z2),
            (0.0, 0.0, 0.5 * p * p, p * q, 0.5 * q * q),
            (0.0, 0.0, p * q, p * s + q * q, q * s),
            (0.0, 0.0, 0.5 * q * q, q * s, 0.5 * s * s),
        )
        for j in range(5):
            for k in range(5):
                m[j, k] += rows[j][k]
    to_theta(hat, tilde, m)
    m[0, 1], m[1, 1], m[2, 1], m[3, 1], m[4, 1] = pull_back(hat, q0, q1, q2, q3, q4)


@compiled
def line(y, gamma, offset, both):
    """Weighted means, second moments and mean error variances."""
    total = m1 = m2 = s11 = s12 = s22 = v1 = v2 = 0.0
    for i in range(len(y)):
        w = 1 / (gamma[i, 0] + both * gamma[i, 1] + offset)
        total, m1, m2 = total + w, m1 + w * y[i, 0], m2 + w * y[i, 1]
        s11, s12, s22 = s11 + w * y[i, 0] ** 2, s12 + w * y[i, 0] * y[i, 1], s22 + w * y[i, 1] ** 2
        v1, v2 = v1 + w * gamma[i, 0], v2 + w * gamma[i, 1]
    m1, m2 = m1 / total, m2 / total
    s11, s12, s22 = s11 / total - m1 * m1, s12 / total - m1 * m2, s22 / total - m2 * m2
    return m1, m2, s11, s12, s22, v1 / total, v2 / total


@compiled
def statistics(y, gamma, vectors, matrices):
    """wls, wald, r, rstar and rstar_boundary for a slope of 1. `gamma` holds two variances."""
    _, _, s11, s12, s22, _, _ = line(y, gamma, 0.0, 0.0)
    wls = (s12 / s22 - 1) / math.sqrt((s11 - s12 * s12 / s22) / s22 / (len(y) - 2))
    m1, m2, s11, s12, s22, v1, v2 = line(y, gamma, (s11 + s22) / 2, 1.0)
    hat, tilde, g = vectors[6], vectors[7], vectors[0]
    hat[4] = max(s22 - v2, 0.2 * s22)
    hat[1] = s12 / max(hat[4], 0.5 * s22)
    hat[0], hat[2], hat[3] = m1 - hat[1] * m2, m2, max(s11 - v1 - hat[1] ** 2 * hat[4], 0.05 * s11)
    top = maximise(hat, y, gamma, 0, vectors, matrices)
    tilde[0], tilde[1], tilde[2] = hat[0] + (hat[1] - 1) * hat[2], 1.0, hat[2]
    tilde[3], tilde[4] = hat[3], hat[4]
    drop = top - maximise(tilde, y, gamma, 2, vectors, matrices)
    r = math.copysign(math.sqrt(2 * max(drop, 0.0)), hat[1] - 1)

    work, i_hat, j_hat, j_tilde, s = matrices[1], matrices[2], matrices[3], matrices[4], matrices[5]
    expand(hat, y, gamma, False, g, i_hat)
    expand(hat, y, gamma, True, g, j_hat)
    expand(tilde, y, gamma, True, g, j_tilde)
    skovgaard(hat, tilde, gamma, s)
    wald = (hat[1] - 1) * math.sqrt(determinant(i_hat, 0, work) / determinant(i_hat, 2, work))
    on_bound = (hat[3] == 0) << 3 | (hat[4] == 0) << 4
    for variant in range(1 + (on_bound > 0)):
        dropped = variant * on_bound
        expected, observed = determinant(i_hat, dropped, work), determinant(j_hat, dropped, work)
        nuisance = determinant(j_tilde, dropped | 2, work)
        if nuisance <= 0:
            expand(tilde, y, gamma, False, g, matrices[0])
            nuisance = determinant(matrices[0], dropped | 2, work)
        root = math.sqrt((observed if observed > 0 else expected) / nuisance)
        g[1] = r + math.log(determinant(s, dropped, work) * root / expected / r) / r
        vectors[1, variant] = g[1]
    return wls, wald, r, vectors[1, 0], vectors[1, int(on_bound > 0)]


@numba.njit(parallel=True, error_model="numpy")
def coverage(reps, studies, beta0, mu, tau):
    """The share of `reps` simulated data sets that each method covers."""
    blocks = 64
    covered = np.zeros((blocks, 5))
    for block in numba.prange(blocks):
        y, gamma = np.empty((studies, 2)), np.empty((studies, 2))
        vectors, matrices = np.ones((8, 5)), np.empty((6, 5, 5))
        for _ in range(reps // blocks):
            for i in range(studies):
                xi = np.random.normal(mu, 1.0)  # noqa: NPY002
                for arm, rate in enumerate((np.random.normal(beta0 + xi, tau), xi)):  # noqa: NPY002
                    exposure = np.random.uniform(100, 5000)  # noqa: NPY002
                    count = max(np.random.poisson(exposure * math.exp(rate)), 0.5)  # noqa: NPY002
                    y[i, arm], gamma[i, arm] = math.log(count / exposure), 1 / count
            for method, value in enumerate(statistics(y, gamma, vectors, matrices)):
                covered[block, method] += abs(value) <= Z
    return covered.sum(axis=0) / (reps // blocks * blocks)
