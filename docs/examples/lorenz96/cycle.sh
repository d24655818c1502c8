#!/bin/sh
# Usage, in an empty folder: cycle.sh CYCLES [FLAGS OF fetpf analyse]
set -eu
here=$(dirname "$0") cycles=$1
shift
cc -O2 -o model "$here/model.c"
python "$here/prepare.py" "$cycles"

memory=
for cycle in $(seq "$cycles"); do
  rm -rf forecast && cp -R "cycle-$((cycle - 1))" forecast
  ./model forecast/member-*.nc
  fetpf analyse forecast/member-*.nc --observations "observations-$cycle.csv" \
    -o "cycle-$cycle" $memory "$@"
  memory="--memory cycle-$cycle/memory.json"
done
