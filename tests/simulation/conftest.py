import random

import pytest


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """The options that name twelve stations in two rows, and a minute of 60 vehicles among them."""
    folder, rng = tmp_path_factory.mktemp("town"), random.Random(0)
    (folder / "stations").write_text("".join(f"{i:03} {i // 2 * 400} {i % 2 * 400}\n" for i in range(12)))
    vehicles = [
        (rng.uniform(0, 2000), rng.uniform(0, 400), rng.uniform(-30, 30), rng.randrange(-40, 20)) for _ in range(60)
    ]
    (folder / "trace").write_text(
        "".join(
            f"{t} v{v} {abs((x + speed * t) % 4000 - 2000):.1f} {y:.1f} 0\n"
            for t in range(60)
            for v, (x, y, speed, start) in enumerate(vehicles)
            if start <= t < start + 70
        )
    )
    return "--topology", folder / "stations", "--trace", folder / "trace"
