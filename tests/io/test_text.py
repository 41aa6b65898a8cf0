import random

import numpy as np
import pytest
from PIL import Image

from deconv_torch import io


@pytest.fixture
def parse(tmp_path):
    def parse(text, encoding="utf-8"):
        (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
        return io.read_psf(tmp_path / "psf.csv").data.tolist()

    return parse


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1\n-2,0.25",
        "0.5, 1,\r\n,,\r\n-2, .25,\r\n",
        "sep=;\n0,5;1\n-2;0,25\n",
        '"0,5","1"\r"-2","0,25"',
        "0,5 1\n-2 0,25",
        "   5.0000000e-01   1.0000000e+00\n  -2.0000000e+00   2.5000000e-01\n",
        "# made in µm; 2 x 2\n0.5\t1\t\n-2\t0.25\t\n",
        "Measured PSF\n\nleft,right\n0.5,1\n-2,0.25",
        ",0,1\n0,0.5,1\n1,-2,0.25",
        '"","V1","V2"\n"1",0.5,1\n"2",-2,0.25',
        ",,\n,0.5,1\n,-2,0.25",
    ],
)
def test_the_ways_a_matrix_is_saved(parse, text, encoding):
    assert parse(text, encoding) == [[0.5, 1], [-2, 0.25]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3", "line 2 has 1 values"),
        ("1,,2\n3,4,5", "line 1"),
        ("#N/A,1\n2,3", "#N/A"),
        ("nan nan\n2 3", "nan"),
        ("1;1,234\n2;3", "thousands"),
        ("0,5;1.5", "comma"),
        ("0,1,2\n.1,.2,.1", "numbering"),
        ("words", "no numbers"),
        ("PK\3\4", "workbook"),
    ],
)
def test_doubt_is_refused(parse, text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)


def test_any_text_gives_a_matrix_or_a_reason(parse):
    generator = random.Random(0)
    for _ in range(500):
        try:
            matrix = parse("".join(generator.choices('0011.,,; \t\n\n"e-#x', k=generator.randrange(16))))
        except ValueError as error:
            assert "psf.csv" in str(error) and "Error" not in str(error)
        else:
            assert np.isfinite(matrix).all()


def test_a_grey_psf_saved_as_rgb_is_one_plane(tmp_path):
    Image.new("RGB", (5, 4), (9, 9, 9)).save(tmp_path / "psf.png")
    assert io.read_psf(tmp_path / "psf.png").data.shape == (4, 5)
