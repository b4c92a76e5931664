"""All 100 cells of Table 1 of Laud (2017): the moving average % proximate, ours and printed.

python benchmarks/rates_table1.py
"""

import sys

from jaxlik.plugins import rates

SIZES = [(30, 30), (45, 15), (100, 100), (150, 50), (50, 150)]
PRINTED = {
    ("binomial", "rd"): {
        "scas": [98.1, 86.0, 100.0, 98.9, 99.0],
        "mn": [64.5, 25.6, 85.3, 49.1, 49.1],
        "mover-j": [28.3, 36.2, 51.8, 64.7, 64.8],
        "an": [18.6, 8.9, 45.7, 15.6, 15.6],
    },
    ("poisson", "rd"): {
        "scas": [99.2, 99.4, 100.0, 100.0, 99.6],
        "mn": [61.2, 13.6, 91.5, 40.4, 26.7],
        "mover-j": [62.8, 66.0, 95.4, 80.2, 85.0],
        "an": [29.5, 3.1, 48.2, 5.3, 5.6],
    },
    ("binomial", "rr"): {
        "scas": [89.5, 87.0, 97.8, 98.3, 95.1],
        "mn": [44.6, 32.8, 63.0, 53.9, 53.9],
        "mover-j": [47.5, 39.2, 95.4, 86.7, 69.9],
        "an": [8.1, 5.9, 16.8, 11.7, 10.9],
    },
    ("poisson", "rr"): {
        "scas": [91.9, 93.3, 97.9, 99.0, 95.4],
        "mn": [40.5, 16.1, 60.1, 38.7, 33.9],
        "mover-j": [88.9, 86.8, 98.9, 98.9, 95.8],
        "an": [34.1, 28.4, 58.2, 48.1, 21.7],
    },
    ("binomial", "or"): {
        "scas": [51.9, 49.7, 81.5, 81.1, 81.3],
        "mn": [60.8, 40.8, 76.0, 60.4, 60.3],
        "mover-j": [45.0, 29.1, 71.1, 60.0, 76.1],
        "an": [51.4, 32.1, 72.5, 56.6, 56.6],
    },
}
TOLERANCE = 1.5


def main():
    gaps = []
    print(" " * 20 + "".join(f"{n1:>10},{n2:<4}" for n1, n2 in SIZES))
    for (family, contrast), rows in PRINTED.items():
        for method, printed in rows.items():
            line = f"{family:9}{contrast:3}{method:8}"
            for sizes, theirs in zip(SIZES, printed, strict=True):
                surface = rates.coverage(*sizes, contrast=contrast, family=family, method=method)
                gaps.append(abs(surface.percent_proximate - theirs))
                mark = "*" if gaps[-1] > TOLERANCE else " "
                line += f"{surface.percent_proximate:6.1f} ({theirs:5.1f}){mark}"
            print(line, flush=True)
    misses = sum(gap > TOLERANCE for gap in gaps)
    print(f"{len(gaps) - misses} of {len(gaps)} within {TOLERANCE}; largest gap {max(gaps):.2f}")
    sys.exit(int(misses > 0))


if __name__ == "__main__":
    main()
