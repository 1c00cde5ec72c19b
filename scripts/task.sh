# Sourced by the other scripts. `task NAME ...` hands over to tasks.py, with the first supported
# Python that it finds. PYTHON chooses the interpreter for a new environment.
task() {
    local scripts candidate
    scripts=$(dirname "${BASH_SOURCE[0]}")
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.{11..20}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            exec "$candidate" "$scripts/tasks.py" "$@"
        fi
    done
    echo "error: torchmv needs Python 3.11 or later; install it, or set PYTHON to its path" >&2
    exit 1
}
