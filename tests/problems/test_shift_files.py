import numpy as np
import pytest
import scipy.io

from hde_jax.problems.cec2008 import shift_vector

STEM = "sphere_shift_func_data"
SHIFT = [30.5, -40.5, 50.5]


@pytest.mark.parametrize(
    "text",
    [
        "1\t30.5\n2\t-40.5\n3\t50.5\n",
        "1.0e+00 30.5\n2.0e+00 -40.5\n3.0e+00 50.5\n",
        "7 30.5\n9 -40.5\n12 50.5\n",
        "1 30\n2 -40\n3 50\n",
        "0 1 2\n30.5 -40.5 50.5\n",
        "0\n30.5\n-40.5\n50.5\n",
        "3\n30.5\n-40.5\n50.5\n",
        "0,30.5,-40.5,50.5\n",
        ",0\n0,30.5\n1,-40.5\n2,50.5\n",
        "shift\n30.5\n-40.5\n50.5\n",
    ],
)
def test_an_index_or_header_is_refused(text, tmp_path):
    (tmp_path / f"{STEM}.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"{STEM}\.txt.*header"):
        shift_vector("cec2008_f1", 3, tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (f"{STEM}.CSV", "30.5\n-40.5\n50.5\n", SHIFT),
        (f"{STEM.upper()}.TXT", "30.5 -40.5\n50.5 60.5\n", SHIFT),
        (f"{STEM}.txt", "0.0\n-40.5\n50.5\n", [0, -40.5, 50.5]),
        (f"{STEM}.txt", "0\n0\n0\n", [0, 0, 0]),
    ],
)
def test_plain_numbers_are_read(name, text, expected, tmp_path):
    (tmp_path / name).write_text(text)
    assert shift_vector("cec2008_f1", 3, tmp_path).tolist() == expected


def test_a_matlab_file_in_upper_case_and_one_with_a_table(tmp_path):
    scipy.io.savemat(tmp_path / f"{STEM}.MAT", {"o": [SHIFT]}, appendmat=False)
    assert shift_vector("cec2008_f1", 3, tmp_path).tolist() == SHIFT
    scipy.io.savemat(tmp_path / f"{STEM}.mat", {"o": np.column_stack([[1, 2, 3], SHIFT])})
    with pytest.raises(ValueError, match="holds a table"):
        shift_vector("cec2008_f1", 3, tmp_path)
