import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hivjax as hj
from hivjax.text import decode, read_text

TEXT = 'title = "Côte d\'Ivoire, Україна, 中国"\nn = 3\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("codec", "mark"),
    [(codec, "\ufeff") for codec in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")]
    + [(codec, "") for codec in ("utf-8", "utf-16-le", "utf-16-be")],
)
def test_every_unicode_form_reads_alike(codec, mark, line_end):
    assert decode((mark + TEXT.replace("\n", line_end)).encode(codec), "file") == TEXT


def test_a_code_page_is_never_guessed_in_silence():
    with pytest.warns(hj.ResultWarning, match="'Côte' on line 2"):
        assert decode("a\nCôte,1".encode("cp1252"), "file") == "a\nCôte,1"
    assert decode("Україна".encode("cp1251"), "file", "cp1251") == "Україна"


@pytest.mark.parametrize("padding", [b"\0", b"\0" * 501, b"\x1a"])
def test_padding_at_the_end_is_dropped(padding):
    assert decode(b"n = 30\n" + padding, "file") == "n = 30\n"


def test_unreadable_files_are_refused(tmp_path):
    (tmp_path / "large").write_bytes(b"x" * 101)
    (tmp_path / "binary").write_bytes(b"PK\3\4\0\0\0\0\1\2\3")
    (tmp_path / "cut").write_bytes("abc".encode("utf-16")[:-1])
    os.mkfifo(tmp_path / "pipe")
    causes = dict(large="limit", binary="not a text file", cut="UTF-16", pipe="ordinary file", absent="no such file")
    for name, cause in (causes | {"": "folder"}).items():
        with pytest.raises(hj.InputError, match=cause):
            read_text(tmp_path / name, 100)
    with pytest.raises(hj.InputError, match="no text encoding"):
        decode(b"a", "file", "klingon")


@pytest.mark.filterwarnings("ignore::hivjax.errors.ResultWarning")
@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.binary(max_size=40))
def test_any_bytes_give_clean_text_or_an_input_error(data):
    try:
        text = decode(data, "file")
    except hj.InputError:
        return
    assert not set(text) & {"\r", "\0"}
