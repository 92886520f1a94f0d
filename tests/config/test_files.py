from typing import Annotated, Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import Field

from transceiver.config.model import Count, Decibels, Hertz, Number, OneOrMore, Seconds, Section
from transceiver.config.table import read_table
from transceiver.config.text import MAX_CONFIG_BYTES, read_text
from transceiver.config.toml import load_toml, parse_toml
from transceiver.errors import InputError


class Echo(Section):
    delay_s: Seconds
    power_db: Decibels = 0.0


class Settings(Section):
    frequency_hz: Annotated[list[Hertz], OneOrMore]
    rolloff: Number = Field(0.25, le=1)
    bins: Count = 8
    pilot: Literal["point", "spread"] | None = None
    echo: list[Echo] = Field(default_factory=list)


CLEAN = 'frequency_hz = [2.4e9]\nrolloff = 0.5\npilot = "point"\n[[echo]]\ndelay_s = 1e-6 # 1 \u00b5s\n'
EXPECTED = Settings(frequency_hz=[2.4e9], rolloff=0.5, pilot="point", echo=[Echo(delay_s=1e-6)])


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "typed"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_endings(saved, encoding, ending):
    assert read_text(saved(CLEAN.replace("\n", ending).encode(encoding))) == CLEAN


def test_unreadable_files(saved, tmp_path):
    for path, message in ((tmp_path / "absent", "No such file"), (tmp_path, "directory")):
        with pytest.raises(InputError, match=message):
            read_text(path)
    with pytest.raises(InputError, match="not a text file"):
        read_text(saved(b"\x89PNG\0\0"))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_text(saved(b"#" * (MAX_CONFIG_BYTES + 1)))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper(),
        "Frequency-Hz = 2.4 GHz # carrier\nrolloff = 0,5\npilot = Point\n\n[[echo]]\ndelay_s = 1 us",
        "frequency hz: [2,4 GHz;]\nrolloff = 50%\npilot = \u201cpoint\u201d\necho = [{delay_s = '1us'}]",
    ],
)
def test_toml_as_people_type_it(saved, text):
    assert load_toml(saved(text), Settings) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "frequency_hz is missing"),
        ("frequncy_hz = 1", "did you mean frequency_hz.*choose from frequency_hz, rolloff"),
        ("frequency_hz = 1\nFREQUENCY_HZ = 2", "given twice"),
        ("frequency_hz = [1, 'x']", r"frequency_hz\[2\]: 'x' is not a number"),
        ("frequency_hz = [2,4 GHz]", "line 1"),
        ("frequency_hz = 1\nrolloff = 2", "rolloff: should be less than or equal to 1, not 2"),
        ("frequency_hz = 1\nbins = true", "bins: True is not a number"),
        ("frequency_hz = 1\nbins = 1.5", "bins: should be a valid integer"),
        ("frequency_hz = 1\npilot = 'comb'", "pilot: should be 'point' or 'spread'"),
        ("frequency_hz = 1\n[[echo]]\ndelay = 1", r"echo\[1\]: unknown key 'delay' \(did you mean delay_s"),
        ("frequency_hz = 1\nrolloff =", "line 2.*rolloff"),
        ("a = " + "[" * 5000, "nested"),
        ("a" + ".a" * 100_000 + " = 1", "nested"),
    ],
    ids=lambda value: value[:30],
)
def test_toml_errors_name_the_file_and_key(saved, text, message):
    with pytest.raises(InputError, match=f"typed.*{message}"):
        load_toml(saved(text), Settings)


def test_repairs_leave_long_strings_alone():
    assert parse_toml('a = 1 GHz\nb = """\nmast: 3 m\n"""', "typed") == {"a": "1 GHz", "b": "mast: 3 m\n"}


@given(st.text("ab1=:,;.[]{}\"'# \n\\", max_size=30))
def test_any_text_parses_or_gives_one_line(text):
    try:
        assert isinstance(parse_toml(text, "typed"), dict)
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "delay_s,power_db\n0,\n1.25e-6,-1.5\n",
        "sep=;\nMy paths;;\n\nPOWER_DB;Delay (\u00b5s);\n0;0;\n;;\n-1,5;1,250;\n",
        '"Delay [ns]"\t"Power (dB)"\n# measured\n0\t0\n1250\t\u22121.5 dB',
        "delay_ns   power_db\n  0  0\n1250  -1.5\n",
        'delay_s, power_db\n0, 0\n"1,25 us", "-1,5"\n',
    ],
)
def test_tables_as_people_save_them(saved, text):
    assert read_table(saved(text), Echo) == [Echo(delay_s=0), Echo(delay_s=1.25e-6, power_db=-1.5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n", "no heading row"),
        ("delay_s,power_db\n#DIV/0!,0\n1,0\n", "line 2: delay_s.*DIV"),
        ("delay_s;power_db\n#N/A;0\n1;0\n", "line 2: delay_s.*N/A"),
        ("delay_s,powr_db\n0,0\n", "line 1.*did you mean power_db"),
        ("delay_s,delay_ns\n0,0\n", "given twice"),
        ("delay_s,power_db\n0,-1,5\n", "line 2: 3 cells under 2 headings"),
        ("delay_s,power_db\n\n,3\n", "line 3: delay_s is missing"),
        ("delay_ns;power_db\n1,250;0\n", "line 2: delay_s.*ambiguous"),
        ("delay_ns;power_db\n1.250;-1,5\n", "line 2: delay_s.*ambiguous"),
        ("delay_s\n" + "0\n" * 4, "the limit is 3"),
    ],
)
def test_table_errors_name_the_line(saved, text, message):
    with pytest.raises(InputError, match=f"typed.*{message}"):
        read_table(saved(text), Echo, max_rows=3)
