"""What reading a file may have to tell."""

from npivkit.kernel.notes import Note


class DroppedFooter(Note):
    """The last row of a sheet or a text file held a note or a total, and was left out.

    Nothing, unless it was data. Then remove the word "total" from it, or fill its empty cells.
    """

    code, severity = "dropped-footer", "info"


class GuessedEncoding(Note):
    """A file is not Unicode, and was read as Windows-1252. Numbers are not affected.

    If names or labels look wrong, give `encoding`.
    """

    code, severity = "guessed-encoding", "info"


class IrregularParts(Note):
    """The parts of a Parquet folder may not be one whole table: one lacks a column, one is a link
    that was not followed, or `_metadata` lists others.

    Check that the folder holds all of the table's parts, and nothing else.
    """

    code, severity = "irregular-parts", "caution"
