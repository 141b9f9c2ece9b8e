"""Fits Greenhalgh and Hay's model to the East Java cases of Windarto and Eridani (2020).

    python examples/east_java.py

The paper reports a mean absolute percentage error (MAPE) of 1.722 % and R0 = 27.985. A better fit exists, and the
profile shows that these eight numbers do not determine R0. east_java.toml makes a report of the same fit.
"""

from pathlib import Path

import hivjax as hj

PRINTED_MAPE = 1.722

cases = hj.read_series(Path(__file__).with_name("east_java.csv"))

# As in the paper, the population is whatever makes the first year's cases come out exactly.
model = hj.models.get("greenhalgh_hay").replace(
    outputs=dict(cases=lambda t, y, p: cases.iloc[0] * y.infected / p["initial.infected"]),
    units=dict(cases="people"),
)

space = hj.Space(
    {
        "initial.needles": (0.001, 1),
        "initial.infected": (0.001, 0.5),
        "contamination": (0.01, 100),
        "turnover": (0.01, 100),
        "clearance": (0.01, 100),
        "transmission": (0.01, 10),
        "exit_rate": (0.0001, 1),
    }
)


def main():
    fit = hj.calibrate(model, dict(cases=cases), space, loss="mape")
    profile = fit.profile("R0")
    as_good = profile.values[profile.loss <= PRINTED_MAPE]
    print(fit, profile, sep="\n\n")
    print(f"R0 = {as_good.min():,.2f} and R0 = {as_good.max():,.0f} both fit better than the paper's {PRINTED_MAPE} %.")
    return fit, profile


if __name__ == "__main__":
    main()
