"""From the study file's [simulator] to a command that is known to be runnable."""

import os
import shutil
from pathlib import Path

from gprisk.errors import way_out
from gprisk.study.config.schema import OutputEntry
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.command import PLACEHOLDER, Command, placeholder_name
from gprisk.study.tables.files import read_bytes

MAX_TEMPLATE = 256 * 2**20


def command_of(file: StudyFile) -> Command:
    """Return the command of a study file, after checking its program, files and placeholders."""
    section = file.content.simulator
    if section is None:
        raise file.error(
            ("simulator",), 'there is none. Add [simulator] with command = ["program", "argument"].'
        )
    templates = {
        Path(name).name.removesuffix(".in"): read_bytes(file.beside(name), MAX_TEMPLATE).decode(
            "latin-1"
        )
        for name in section.templates
    }
    for key, texts in (("templates", templates.values()), ("command", section.command)):
        for name in (placeholder_name(m) for text in texts for m in PLACEHOLDER.finditer(text)):
            if name not in file.input_names:
                cause = f'"{{{{{name}}}}}" is not an input. {way_out(name, file.input_names)}'
                raise file.error(("simulator", key), cause)
    program, *arguments = section.command
    found = shutil.which(file.beside(program).absolute() if os.path.dirname(program) else program)
    if found is None:
        cause = (
            f'"{program}" is not a program here. Install it, or give its path; no shell splits it.'
        )
        raise file.error(("simulator", "command"), cause)
    files = {Path(name).name: file.beside(name).absolute() for name in section.files}
    for name, path in files.items():
        if not path.exists():
            raise file.error(("simulator", "files"), f'"{name}" does not exist. Check its path.')
    written = {*templates, *(entry.file for entry in section.outputs.values())}
    for at, argument in enumerate(arguments):
        if (
            argument not in written
            and not os.path.isabs(argument)
            and os.path.isfile(file.beside(argument))
        ):
            if ".." in Path(argument).parts:
                arguments[at] = str(file.beside(argument).absolute())
            elif Path(argument).parts[0] not in files:
                files[argument] = file.beside(argument).absolute()
    return Command(
        arguments=[os.path.abspath(found), *arguments],
        templates=templates,
        files=files,
        inputs=file.input_names,
        outputs={name: OutputEntry() for name in file.output_names} | section.outputs,
        folder=file.journal_path.with_suffix(".runs").absolute(),
        timeout=section.timeout,
        failure_pattern=section.failure_pattern,
    )
