#!/usr/bin/env bash
# Runs shellcheck on every shell script of the project, known by its name or its first line.
set -euo pipefail
cd "$(dirname "$0")/../.."

scripts=()
while IFS= read -r -d '' file; do
    if [[ $file == *.sh ]] || head -c 40 "$file" | grep -qaE '^#!.*\b(ba)?sh\b'; then
        scripts+=("$file")
    fi
done < <(find . \( -name .git -o -path ./target -o -path ./sandbox \) -prune -o -type f -print0)
shellcheck --external-sources "${scripts[@]}"
