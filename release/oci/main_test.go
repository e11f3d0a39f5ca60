package main

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestTheDockerfileAgrees(t *testing.T) {
	text, err := os.ReadFile("../../Dockerfile")
	if err != nil {
		t.Fatal(err)
	}
	want := "COPY --from=build /image/ /\n"
	for _, name := range slices.Sorted(maps.Keys(config.Labels)) {
		want += fmt.Sprintf("LABEL %s=%q\n", name, config.Labels[name])
	}
	want += fmt.Sprintf("USER %s\nENV %s\nWORKDIR %s\nVOLUME %s\nEXPOSE %s\nENTRYPOINT %s\nCMD %s\n",
		config.User, strings.Join(config.Env, " "), config.WorkingDir, keys(config.Volumes), keys(config.ExposedPorts),
		encode(config.Entrypoint), encode(config.Cmd))
	if _, got, _ := strings.Cut(strings.ReplaceAll(string(text), "\r", ""), "FROM scratch\n"); got != want {
		t.Errorf("the Dockerfile's last stage is\n%s\nand the release's image has\n%s", got, want)
	}
}

func keys(set map[string]struct{}) string { return strings.Join(slices.Sorted(maps.Keys(set)), " ") }

func TestADirtyVersionGivesAValidTag(t *testing.T) {
	var out bytes.Buffer
	img := image{arch: "arm64", version: "1.0.0+dirty", revision: "abc", created: time.Unix(1, 0).UTC()}
	if err := img.write(&out, strings.NewReader("a layer")); err != nil {
		t.Fatal(err)
	}
	files := map[string]string{}
	archive := tar.NewReader(&out)
	for header, err := archive.Next(); err == nil; header, err = archive.Next() {
		content, _ := io.ReadAll(archive) // a short one fails below
		files[header.Name] = string(content)
	}
	for _, c := range []struct{ file, want string }{
		{"manifest.json", `"RepoTags":["tollgate:1.0.0-dirty"]`},
		{"index.json", `"org.opencontainers.image.ref.name":"1.0.0-dirty"`},
		{"index.json", `"architecture":"arm64"`},
	} {
		if !strings.Contains(files[c.file], c.want) {
			t.Errorf("%s lacks %s: %s", c.file, c.want, files[c.file])
		}
	}
}
