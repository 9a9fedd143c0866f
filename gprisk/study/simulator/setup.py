"""From the study file's [simulator] to a command that is known to be runnable."""

from gprisk.errors import way_out
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.command import PLACEHOLDER, Command, placeholder_name
from gprisk.study.simulator.sources import Sources
from gprisk.study.tables.files import read_bytes

MAX_TEMPLATE = 256 * 2**20


def command_of(file: StudyFile) -> Command:
    """Return the command of a study file, after checking its program, files and placeholders."""
    section = file.content.simulator
    if section is None:
        raise file.error(
            ("simulator",), 'there is none. Add [simulator] with command = ["program", "argument"].'
        )
    sources = Sources.of(file, section)
    templates = {name: read_bytes(path, MAX_TEMPLATE) for name, path in sources.templates.items()}
    texts = [content.decode("latin-1") for content in templates.values()]
    for key, held in (("templates", texts), ("command", section.command)):
        for name in (placeholder_name(m) for text in held for m in PLACEHOLDER.finditer(text)):
            if name not in file.column_names:
                kind = "an input or a setting" if file.corners else "an input"
                cause = f'"{{{{{name}}}}}" is not {kind}. {way_out(name, file.column_names)}'
                raise file.error(("simulator", key), cause)
    if sources.program is None:
        cause = (
            f'"{section.command[0]}" is not a program here. Install it, or give its path; no shell '
            "splits it."
        )
        raise file.error(("simulator", "command"), cause)
    for name, path in sources.files.items():
        if not path.exists():
            raise file.error(("simulator", "files"), f'"{name}" does not exist. Check its path.')
    return Command(
        sources=sources,
        templates=templates,
        fingerprint=sources.fingerprint(templates),
        columns=file.columns,
        outputs=sources.outputs,
        folder=file.journal_path.with_suffix(".runs").absolute(),
    )
