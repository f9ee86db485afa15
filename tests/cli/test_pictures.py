"""Which picture files may be replaced."""

import pytest
from matplotlib.figure import Figure

from teraeof.cli import pictures
from teraeof.errors import InputError

WORDS = "Drawn by teraeof, after the teraeof demo"


def test_our_own_pictures_are_replaced_when_asked(tmp_path):
    for kind in ("png", "pdf", "svg"):
        path = tmp_path / f"ours.{kind}"
        pictures.write_figure(Figure((1, 1)), path)
        pictures.check_path(path, overwrite=True)
        with pytest.raises(InputError, match="Pass overwrite"):
            pictures.check_path(path, overwrite=False)


def test_the_first_releases_demo_picture_is_ours(tmp_path):
    path = tmp_path / "el-nino.png"
    Figure((1, 1)).savefig(path, metadata={"Software": "teraeof demo"})
    with pytest.raises(InputError, match="Pass overwrite"):
        pictures.check_path(path, overwrite=False)


def test_a_users_picture_that_mentions_us_is_never_replaced(tmp_path):
    figure = Figure((1, 1))
    figure.suptitle(WORDS)
    for kind in ("png", "pdf", "svg"):
        path = tmp_path / f"mine.{kind}"
        figure.savefig(path, metadata={"Title": WORDS})
        assert WORDS.encode() in path.read_bytes()
        with pytest.raises(InputError, match="never replaced"):
            pictures.check_path(path, overwrite=True)
