// Command oci makes an image of one layer, and prints it as a tar archive. The archive is an
// OCI layout, with the manifest.json that Docker needs before version 25. The same input
// always gives the same bytes.
package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	_ "crypto/sha256" // for package digest
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// config says what the Dockerfile's last stage does. A test compares them.
var config = v1.ImageConfig{
	User:         "65532:65532",
	Env:          []string{"PATH=/usr/bin", "XDG_DATA_HOME=/data", "XDG_CONFIG_HOME=/data", "TMPDIR=/data"},
	WorkingDir:   "/etc/tollgate",
	Volumes:      map[string]struct{}{"/data": {}},
	ExposedPorts: map[string]struct{}{"8080/tcp": {}},
	Entrypoint:   []string{"tollgate"},
	Cmd:          []string{"run", "--config", "/etc/tollgate/Caddyfile"},
	Labels: map[string]string{
		v1.AnnotationTitle:       "Tollgate",
		v1.AnnotationDescription: "A license gateway for HTTP services",
		v1.AnnotationSource:      "https://github.com/tollgate-gateway/tollgate",
	},
}

// An image is what differs between builds.
type image struct {
	arch, version, revision string
	created                 time.Time
}

func main() {
	var img image
	flag.StringVar(&img.arch, "arch", "", "the architecture, as in GOARCH")
	flag.StringVar(&img.version, "version", "", "the version, which is also the tag")
	flag.StringVar(&img.revision, "revision", "", "the commit")
	created := flag.Int64("created", 0, "the date, in Unix seconds")
	flag.Parse()
	img.created = time.Unix(*created, 0).UTC()
	if err := img.write(os.Stdout, os.Stdin); err != nil {
		fmt.Fprintln(os.Stderr, "oci:", err)
		os.Exit(1)
	}
}

// write takes the root file system as a tar archive.
func (img image) write(w io.Writer, root io.Reader) error {
	if img.arch == "" || img.version == "" || img.revision == "" {
		return errors.New("give -arch, -version and -revision, and the layer on standard input")
	}
	var compressed bytes.Buffer
	zipper := gzip.NewWriter(&compressed)
	diffID, err := digest.FromReader(io.TeeReader(root, zipper))
	if err := errors.Join(err, zipper.Close()); err != nil {
		return fmt.Errorf("reading the layer: %w", err)
	}

	files := layout{}
	platform := v1.Platform{OS: "linux", Architecture: img.arch}
	labeled := config
	labeled.Labels = maps.Clone(config.Labels)
	labeled.Labels[v1.AnnotationVersion] = img.version
	labeled.Labels[v1.AnnotationRevision] = img.revision
	labeled.Labels[v1.AnnotationCreated] = img.created.Format(time.RFC3339)
	layer := files.addBlob(v1.MediaTypeImageLayerGzip, compressed.Bytes())
	configBlob := files.addBlob(v1.MediaTypeImageConfig, encode(v1.Image{
		Created: &img.created, Platform: platform, Config: labeled,
		RootFS:  v1.RootFS{Type: "layers", DiffIDs: []digest.Digest{diffID}},
		History: []v1.History{{Created: &img.created, CreatedBy: "release/build.sh"}},
	}))

	schema := specs.Versioned{SchemaVersion: 2}
	manifest := files.addBlob(v1.MediaTypeImageManifest, encode(v1.Manifest{
		Versioned: schema, MediaType: v1.MediaTypeImageManifest, Config: configBlob, Layers: []v1.Descriptor{layer},
	}))
	tag := strings.ReplaceAll(img.version, "+", "-") // a tag cannot have the plus of +dirty
	manifest.Platform = &platform
	manifest.Annotations = map[string]string{v1.AnnotationRefName: tag, "io.containerd.image.name": "docker.io/library/tollgate:" + tag}
	files[v1.ImageIndexFile] = encode(v1.Index{Versioned: schema, MediaType: v1.MediaTypeImageIndex, Manifests: []v1.Descriptor{manifest}})
	files[v1.ImageLayoutFile] = encode(v1.ImageLayout{Version: v1.ImageLayoutVersion})
	files["manifest.json"] = encode([]map[string]any{{
		"Config": blobPath(configBlob), "Layers": []string{blobPath(layer)}, "RepoTags": []string{"tollgate:" + tag},
	}})
	return files.writeTar(w, img.created)
}

// A layout is the archive's files, by path.
type layout map[string][]byte

func (l layout) addBlob(mediaType string, content []byte) v1.Descriptor {
	d := v1.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(content), Size: int64(len(content))}
	l[blobPath(d)] = content
	return d
}

func blobPath(d v1.Descriptor) string { return "blobs/sha256/" + d.Digest.Encoded() }

func (l layout) writeTar(w io.Writer, date time.Time) error {
	archive := tar.NewWriter(w)
	for _, dir := range []string{"blobs/", "blobs/sha256/"} {
		if err := archive.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: dir, Mode: 0o755, ModTime: date}); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(l)) {
		if err := archive.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(l[name])), ModTime: date}); err != nil {
			return err
		}
		if _, err := archive.Write(l[name]); err != nil {
			return err
		}
	}
	return archive.Close()
}

func encode(value any) []byte {
	text, _ := json.Marshal(value) // plain types
	return text
}
