import pytest

# Exponential growth or decay, so that every output has a closed form: I = exp((beta − gamma) t), R0 = beta / gamma.
GROWTH = """
import hivjax as hj
import jax.numpy as jnp

model = hj.Model(
    lambda t, y, p: dict(I=(p.beta - p.gamma) * y.I + 0 * jnp.sqrt(p.cap - p.beta)),
    name="growth",
    initial=dict(I=1.0),
    parameters=dict(beta=hj.Parameter(2.0, unit="per year", range=(0, 10)), gamma=1.0, cap=10.0, unused=0.0),
    infected=["I"],
    new_infections=lambda t, y, p: dict(I=p.beta * y.I),
    time_unit="year",
    units=dict(I="people"),
)

def slow(p):
    return p.beta < 3
"""


@pytest.fixture
def write(tmp_path):
    """Writes a study of the growth model, given its other tables."""
    (tmp_path / "model.py").write_text(GROWTH)

    def write_study(tables, head="", model=""):
        path = tmp_path / "study.toml"
        path.write_text(f'{head}\n[model]\nfile = "model.py:model"\n{model}\n{tables}', encoding="utf-8")
        return path

    return write_study
