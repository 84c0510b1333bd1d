"""A damaged recording is read or refused, and nothing else."""

import io
import random
from contextlib import suppress

import numpy as np
import pytest
import soundfile

from capsc.ir.errors import CapscError
from support.mutations import mutate_bytes, mutate_text
from support.samples import read

RECORDING = "Run,7\ntime,x,y,z,label,note\ns,g,g,g\n" + "".join(
    f"{n},{n % 3}.5,-1 200.25,3e-1,{'ab'[n > 5]},ok\n" for n in range(12)
)
FLAT = "x0,y0,z0,x1,y1,z1,label\n" + "1,2,3,4,5,6,1\n" * 3


def wav():
    soundfile.write(data := io.BytesIO(), np.zeros((12, 3)), 8000, format="WAV")
    return data.getvalue()


@pytest.mark.filterwarnings("ignore::capsc.CapscWarning")
@pytest.mark.parametrize("kind", ["recording", "flat", "wav"])
def test_a_mutation_raises_nothing_but_a_refusal(tmp_path, kind):
    original = {"recording": RECORDING.encode(), "flat": FLAT.encode(), "wav": wav()}[kind]
    path = tmp_path / ("a.wav" if kind == "wav" else "a.csv")
    path.write_bytes(original)
    assert len(read(path, (2, 3))[0]) in (3, 6)
    for seed in range(400):
        rng = random.Random(seed)
        is_text = kind != "wav" and seed % 2
        changed = mutate_text(rng, original.decode()) if is_text else mutate_bytes(rng, original)
        path.write_bytes(changed.encode() if is_text else changed)
        with suppress(CapscError):
            source, columns = rng.choice([path, tmp_path]), rng.choice([None, ("z", "y", "x")])
            x, _ = read(source, (2, 3), columns=columns)
            assert np.isfinite(x).all(), seed
