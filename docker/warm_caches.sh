#!/bin/sh
# Fill the caches of Numba, FFCx and Matplotlib in $HOME, and open them to every user.
set -eu
mkdir -p "$HOME"
scratch=$(mktemp -d)
cd "$scratch"

for demo in /demos/*.py; do
    python3 "$demo"
done
goafem run setup1 --tol 1e-4 -o serial
goafem validate serial
mpirun -n 2 goafem run setup1 --tol 1e-4 -o parallel
for setup in setup2 setup3 setup4; do
    goafem run $setup --tol 2e-3
done

# Each dimension and degree has loops of its own.
goafem init square
sed -e 's/^domain = "square"/domain = "cube"/' -e 's/^divisions = .*/divisions = 2/' \
    square.toml > cube.toml
for degree in 1 2; do
    goafem run square.toml --degree $degree -o square-$degree
    goafem run cube.toml --degree $degree --rtol 2e-2 -o cube-$degree
done
mpirun -n 2 goafem run square.toml -o square-parallel

cd /
rm -r "$scratch"
chmod -R a+rwX "$HOME"
