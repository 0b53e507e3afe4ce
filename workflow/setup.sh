# shellcheck shell=bash
# The set-up behind ./run and ./test, sourced from the project's root. It installs; it decides
# nothing about the build.

PREFIX=$PWD/.conda
STAMP=$PREFIX/.made-from
SETUP_LOG=.snakemake/setup.log
TEX_PACKAGES=(latexmk lmodern texlive-latex-base texlive-latex-recommended texlive-pictures texlive-science)
IPOPT_PACKAGES=(g++ pkg-config python3-dev coinor-libipopt-dev liblapack-dev libblas-dev)

say() { echo "kktcov: $*" >&2; }
die() { say "$@"; exit 1; }
have() { command -v "$1" >/dev/null; }
logged() { "$@" </dev/null >>"$SETUP_LOG" 2>&1 9>&-; }

activate_environment() {
    { mkdir -p .snakemake && exec 9>>.snakemake/environment.lock; } 2>/dev/null ||
        die "cannot write in $PWD; check with: df -h . && ls -ld . .snakemake"
    export PYTHONNOUSERSITE=1
    unset PYTHONHOME
    if ! is_current; then
        hold_environment --exclusive
        make_environment
    fi
    hold_environment --shared
    export PATH=$PREFIX/bin:$PATH
}

# Runs share the environment, and remaking it excludes them. The lock ends with its process.
hold_environment() {
    have flock || return 0
    flock --nonblock --conflict-exit-code 75 "$1" 9 2>/dev/null || (($? != 75)) ||
        die "another run is live in this folder; when it has ended, run again: $0"
}

# An environment cannot be moved, so its place is part of what it was made from.
fingerprint() {
    echo "$PREFIX"
    cat environment*.yml pyproject.toml | cksum
    if [[ -f $PREFIX/pyvenv.cfg ]] && has_ipopt_headers; then echo ipopt; fi
}

is_current() { [[ -x $PREFIX/bin/python && -f $STAMP && $(<"$STAMP") == "$(fingerprint)" ]]; }

has_ipopt_headers() { pkg-config --exists ipopt 2>/dev/null; }

make_environment() {
    local tool
    : >"$SETUP_LOG"
    if [[ -L $PREFIX ]]; then
        say ".conda is a link to an environment that was not made for this folder; only the link is removed"
        rm "$PREFIX"
    fi
    # The stamp goes first and comes last, so a half-made environment is never used.
    rm -f "$STAMP"
    if tool=$(conda_tool); then
        make_with_conda "$tool"
    else
        make_with_venv
    fi
    fingerprint >"$STAMP"
}

conda_tool() {
    local tool
    for tool in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        if have "$tool"; then
            echo "$tool"
            return
        fi
    done
    return 1
}

make_with_conda() {
    local tool=$1
    if grep -qsxF "# for: $(uname -sm), environment.yml $(cksum <environment.yml)" environment.lock.yml; then
        say "making .conda/ with $tool from environment.lock.yml (a few minutes; log: $SETUP_LOG)"
        install_listed "$tool" environment.lock.yml && return
        say "the locked versions could not be installed"
    fi
    say "making .conda/ with $tool from environment.yml (a few minutes; log: $SETUP_LOG)"
    install_listed "$tool" environment.yml || setup_failed "$tool"
}

# Conda's tools run pip themselves, but not all of them can where the path has a space.
install_listed() {
    local tool=$1 file=$2 spec conda_specs=()
    while read -r spec; do
        conda_specs+=("$spec")
    done < <(sed -n '/^dependencies:/,$ { /- pip:/d; s/ *#.*//; s/^  - //p; }' "$file")
    rm -rf "$PREFIX" &&
        logged "$tool" create --yes --prefix "$PREFIX" --override-channels --channel conda-forge \
            "${conda_specs[@]}" &&
        sed -n '/--editable/d; s/^    *- //p' "$file" >"$PREFIX/requirements.txt" &&
        pip_install --requirement "$PREFIX/requirements.txt" &&
        pip_install --no-deps --editable .
}

make_with_venv() {
    local python
    python=$(recent_python) ||
        die "found no micromamba, mamba, conda or Python 3.11+; install one: sudo apt-get install python3-venv"
    say "found no micromamba, mamba or conda; making .conda/ as a virtual environment (log: $SETUP_LOG)"
    rm -rf "$PREFIX"
    logged "$python" -m venv "$PREFIX" ||
        die "$python cannot make a virtual environment; mend it with: sudo apt-get install python3-venv"
    pip_install --editable '.[paper,petab,test]' || setup_failed pip
    if ! { has_ipopt_headers && pip_install --editable '.[ipopt]'; }; then
        say "going on without IPOPT; to add it: sudo apt-get install ${IPOPT_PACKAGES[*]} && rm -r .conda"
    fi
}

recent_python() {
    local name path
    for name in python3 python3.14 python3.13 python3.12 python3.11; do
        # The interpreter behind the name, which may itself be in the .conda/ about to be removed.
        path=$("$name" -c 'import sys; assert sys.version_info >= (3, 11); print(sys._base_executable)' \
            2>/dev/null) && echo "$path" && return
    done
    return 1
}

pip_install() { logged "$PREFIX/bin/python" -m pip install "$@"; }

setup_failed() {
    die "$1 could not make .conda/ (see $SETUP_LOG); check the network and 3 GB of free disk, then run again: $0"
}

provide_latex() {
    latex_works latexmk && return
    if ((EUID == 0)) && have apt-get; then
        say "found no working latexmk; installing Debian's ${TEX_PACKAGES[*]}"
        apt_install "${TEX_PACKAGES[@]}" && latex_works latexmk && return
    fi
    if latex_works tectonic; then
        say "found no working latexmk; the article will be typeset by tectonic"
    else
        # Everything but the article can still be built, and is kept.
        say "neither latexmk nor tectonic works, so the article will fail; mend it with: sudo apt-get install ${TEX_PACKAGES[*]}"
    fi
}

latex_works() { python -m kktcov.pipeline.latex "$1" 9>&-; }

apt_install() {
    export DEBIAN_FRONTEND=noninteractive
    # An installation that was killed blocks apt until it is finished.
    logged dpkg --configure --pending || true
    logged apt-get update || true
    logged apt-get install --yes --no-install-recommends -o DPkg::Lock::Timeout=120 "$@"
}
