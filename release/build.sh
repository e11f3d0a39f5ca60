#!/usr/bin/env bash
# Builds a release of this checkout into dist/: an archive for each target, a
# Debian package and an OCI image for Linux on amd64 and arm64, and SHA256SUMS.
#
#	release/build.sh                   # the four usual targets
#	release/build.sh freebsd/amd64     # any of `go tool dist list`
#
# It needs Go, git and GNU tools, with zip for Windows and dpkg-deb for a package.
set -euo pipefail
shopt -s inherit_errexit
dist=$(realpath -m "${DIST:-$(dirname "${BASH_SOURCE[0]}")/../dist}")
cd "$(dirname "${BASH_SOURCE[0]}")/.."
umask 022
export LC_ALL=C TZ=UTC CGO_ENABLED=0

fail() {
	echo "release/build.sh: $*" >&2
	exit 1
}

need() { command -v "$1" >/dev/null || fail "$1 is missing; $2 needs it"; }

has_package() { [[ $1 == linux/amd64 || $1 == linux/arm64 ]]; }

# stage fills a directory with what an archive holds, for $GOOS and $GOARCH.
stage() {
	mkdir "$1"
	go build -trimpath -buildvcs=true -ldflags '-s -w' -o "$1/" ./cmd/tollgate ./cmd/tollgate-vault
	git ls-files -z README.md Caddyfile.example docs | xargs -0 cp --parents --no-preserve=mode -t "$1"
	release/notices.sh >"$1/THIRD-PARTY.txt"
}

# archive packs $work/<name>. Dates, owners and order are fixed, so that one
# commit and one Go release always give the same bytes.
archive() {
	find "$work/$1" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
	if [[ $GOOS == windows ]]; then
		(cd "$work" && find "$1" | sort | zip -qX "out/$1.zip" -@)
	else
		tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner -c "$1" | gzip -n >"$work/out/$1.tar.gz"
	fi
}

# package makes a Debian package of $work/<name>.
package() {
	local from=$work/$1 root=$work/$1.root
	local doc=$root/usr/share/doc/tollgate
	# To dpkg, it is a tilde that puts 1.0.0-rc.1 before 1.0.0.
	local number=${version//-/'~'}

	install -D -t "$root/usr/bin" "$from/tollgate" "$from/tollgate-vault"
	install -Dm644 -t "$root/lib/systemd/system" release/deb/*.service
	install -Dm644 release/deb/sysusers.conf "$root/usr/lib/sysusers.d/tollgate.conf"
	install -Dm644 -t "$root/etc/tollgate" release/deb/Caddyfile
	install -d "$root/etc/tollgate-vault"
	install -Dm644 -t "$doc" "$from/README.md" "$from/Caddyfile.example"
	install -m644 "$from/THIRD-PARTY.txt" "$doc/copyright"
	cp -r "$from/docs" "$doc"

	install -D -t "$root/DEBIAN" release/deb/{postinst,prerm,postrm}
	(
		cd "$root"
		find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles
		find lib usr -type f | sort | xargs md5sum >DEBIAN/md5sums
	)
	cat - release/deb/control >"$root/DEBIAN/control" <<-END
		Package: tollgate
		Version: $number
		Architecture: $GOARCH
		Maintainer: ${MAINTAINER:-$(git log -1 --format='%cn <%ce>')}
		Installed-Size: $(du -sk --apparent-size "$root" | cut -f1)
	END
	dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$work/out/tollgate_${version}_$GOARCH.deb" >/dev/null
}

# image makes an OCI image of $work/<name>.
image() {
	local from=$work/$1 root=$work/$1.image arch=$GOARCH
	local pack=(tar -C "$root" --format=ustar --sort=name --mtime="@$SOURCE_DATE_EPOCH" --numeric-owner -f "$root.tar")

	release/image-root.sh "$root"
	install -D -t "$root/usr/bin" "$from/tollgate" "$from/tollgate-vault"
	"${pack[@]}" --owner=0 --group=0 --create etc tmp usr
	"${pack[@]}" --owner=65532 --group=65532 --append data
	GOOS='' GOARCH='' go run -trimpath ./release/oci -arch "$arch" -version "$version" -revision "$(git rev-parse HEAD)" \
		-created "$SOURCE_DATE_EPOCH" <"$root.tar" >"$work/out/$1.oci.tar"
}

(($#)) || set -- linux/amd64 linux/arm64 darwin/arm64 windows/amd64

# Compiling takes minutes, so whatever can be refused is refused first.
need go "a release"
need git "a release"
[[ -e .git ]] || fail "the version comes from git, and $PWD is no git checkout"
known=$(go tool dist list)
for target; do
	grep -qxFe "$target" <<<"$known" || fail "'$target' is no target; give <os>/<arch> as in \`go tool dist list\`"
	if [[ $target == windows/* ]]; then need zip "$target"; fi
	if has_package "$target"; then need dpkg-deb "$target"; fi
done

export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct)}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/out"

for target in $(printf '%s\n' "$@" | sort -u); do
	echo "== $target" >&2
	export GOOS=${target%/*} GOARCH=${target#*/}
	stage "$work/new"
	# Go has stamped the programs with the commit's tag, or else its date and hash.
	version=$(go version -m "$work"/new/tollgate-vault* | awk '$1 == "mod" && sub(/^v/, "", $3) { print $3 }')
	[[ $version ]] || fail "Go found no version for this checkout; build in a plain git clone"
	name=tollgate_${version}_${GOOS}_$GOARCH
	mv "$work/new" "$work/$name"
	archive "$name"
	if has_package "$target"; then
		package "$name"
		image "$name"
	fi
done

mkdir -p "$dist"
mv "$work"/out/* "$dist"
cd "$dist"
sha256sum "tollgate_${version}_"* | tee SHA256SUMS
