# shellcheck shell=bash
# Sourced by .ci/run and tests/run, to name and time their steps.

times=()

# step NAME COMMAND...
step() {
  local name=$1 started=$SECONDS
  shift
  echo "==> $name"
  "$@"
  times+=("$(printf '%5d s  %s' $((SECONDS - started)) "$name")")
  echo "<== $name: $((SECONDS - started)) s"
}

print_times() {
  printf '%s\n' "${times[@]}"
  printf '%5d s  in all\n' "$SECONDS"
}
trap print_times EXIT
