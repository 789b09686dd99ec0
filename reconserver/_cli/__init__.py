"""The `reconserver` command."""

import logging
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from reconserver._cli.serve import Options
from reconserver._cli.serve import serve as run_server
from reconserver._startup.errors import StartError
from reconserver._startup.processes import ONE_THREAD, usable_cores, when_orphaned
from reconserver._transports.address import DEFAULT_URL

_MAX_DEFAULT_WORKERS = 16
_GadgetFiles = Annotated[
    list[Path] | None,
    Option(
        "--gadgets", metavar="FILE.py", help="Offer the gadgets in this Python file too; may be repeated."
    ),
]

app = typer.Typer(
    help="Reconstruct MRI scans as they stream in.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.command()
def serve(
    zmq: Annotated[
        str, Option(metavar="URL", help="Where to listen: tcp://HOST:PORT (port 0: any), or ipc://.")
    ] = DEFAULT_URL,
    mrd: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Also serve MRD over TCP, customarily on port 9002.")
    ] = None,
    http: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Serve the console, /healthz and /metrics. PORT alone is loopback."),
    ] = None,
    http_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further host name that the console answers to; may be repeated."),
    ] = None,
    token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The console's token, which is needed beyond loopback.",
            show_default="the variable RECONSERVER_TOKEN",
        ),
    ] = None,
    publish: Annotated[
        str | None,
        Option(metavar="URL", help="Publish all scans' records and images here; see 'reconclient watch'."),
    ] = None,
    workers: Annotated[
        int | None,
        Option(
            min=1,
            max=1024,
            metavar="N",
            help="Worker processes.",
            show_default=f"one for each core, up to {_MAX_DEFAULT_WORKERS}",
        ),
    ] = None,
    dask: Annotated[
        str | None,
        Option(
            metavar="ADDRESS", help="Run lanes on the Dask cluster with this scheduler: tcp:// or tls://."
        ),
    ] = None,
    record: Annotated[
        Path | None,
        Option(metavar="DIR", help="Record each scan here, so that it can be replayed or resumed."),
    ] = None,
    calibrations: Annotated[
        Path | None,
        Option(metavar="DIR", help="Calibration files that a scan may name without sending them."),
    ] = None,
    chains: Annotated[
        Path | None, Option(metavar="DIR", help="Offer each NAME.toml here as the chain NAME.")
    ] = None,
    gadget_files: _GadgetFiles = None,
    sequences: Annotated[
        Path | None, Option(metavar="DIR", help="Pulseq .seq files that a scan's header may name.")
    ] = None,
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="Admit only the ZeroMQ clients listed here; see 'keygen'.")
    ] = None,
    allow: Annotated[
        list[str] | None,
        Option(metavar="NETWORK", help="Admit MRD clients from here, like 192.168.2.0/24; may be repeated."),
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without --keys or --allow, for anyone.")
    ] = False,
    limit: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="Change a limit, like scans=8; may be repeated.")
    ] = None,
    private: Annotated[bool, Option(hidden=True, help="Stop when standard input closes.")] = False,
    lazy: Annotated[bool, Option(hidden=True, help="Load only what the first scan needs.")] = False,
) -> None:
    """Serve scans until Ctrl-C or SIGTERM. Prints a line that starts with "ready" once listening and warm."""
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("reconserver").setLevel(logging.INFO)
    sys.setswitchinterval(1e-3)  # The event loop shares the interpreter with the scans' threads.
    if private:
        when_orphaned(lambda: os.kill(os.getpid(), signal.SIGTERM))
    options = Options(
        zmq=zmq,
        mrd=mrd,
        http=http,
        http_hosts=http_host or [],
        token_file=token_file and token_file.expanduser(),
        workers=workers or (min(usable_cores(), _MAX_DEFAULT_WORKERS) if dask is None else 0),
        publish=publish,
        dask=dask,
        record=record and record.expanduser(),
        calibrations=calibrations and calibrations.expanduser(),
        chains=chains and chains.expanduser(),
        sequences=sequences and sequences.expanduser(),
        keys=keys and keys.expanduser(),
        allow=allow or [],
        insecure=insecure,
        limits=limit or [],
        private=private,
        lazy=lazy,
    )
    try:
        with suppress(KeyboardInterrupt):
            _offer(gadget_files)
            run_server(options)
    except StartError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(0)  # A usual exit would wait for a thread on a disk that hangs.


@app.command()
def keygen(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for 'serve --keys'.")],
    client: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A client to admit; may be repeated.", show_default="client"),
    ] = None,
) -> None:
    """Make a key for each client, and the server's if it has none. No key is ever replaced."""
    from reconserver._transports.keys import generate

    try:
        made = generate(folder := folder.expanduser(), client or ["client"])
    except StartError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2) from None
    for path in made:
        typer.echo(f"wrote {path}")
    typer.echo(f"Serve with --keys {folder}. Give each client its own .key_secret file, and server.key.")


@app.command()
def chains(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A chain or a gadget.")] = None,
    gadget_files: _GadgetFiles = None,
) -> None:
    """List the chains, the gadgets and their parameters, or describe one of them."""
    from gadgets import InputError
    from reconserver._cli.catalogue import print_catalogue, print_entry

    try:
        _offer(gadget_files)
        print_catalogue() if name is None else print_entry(name)
    except (InputError, StartError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2) from None


def _offer(files: list[Path] | None) -> None:
    """Name the files to this process and to all that it starts, and check them without running them."""
    if not files:
        return
    os.environ.update(ONE_THREAD)  # Before NumPy loads.
    from gadgets import InputError
    from gadgets._engine.own_files import FILES_VARIABLE
    from gadgets._engine.registry import gadget_names

    paths = [str(file.expanduser().absolute()) for file in files]
    if any(os.pathsep in path for path in paths):
        raise StartError(f"the path of a gadget file may not hold {os.pathsep!r}; move or link the file")
    os.environ[FILES_VARIABLE] = os.pathsep.join([os.environ.get(FILES_VARIABLE, ""), *paths])
    try:
        gadget_names()
    except InputError as error:
        raise StartError(str(error)) from None


def main() -> None:
    app(prog_name="reconserver")
