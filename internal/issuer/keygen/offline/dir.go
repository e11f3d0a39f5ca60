package offline

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	maxFiles = 100_000
	// maxWarnings bounds the log lines of one scan.
	maxWarnings = 20
	// mtimeResolution is the coarsest mtime of a file system. A file read
	// sooner after a change could change again and keep its time.
	mtimeResolution = 2 * time.Second
)

// A file is one parsed entry of the directory.
type file struct {
	info   fs.FileInfo
	stable bool // any later change will show in info
	sum    [sha256.Size]byte

	err       error
	machine   bool
	document  *keygen.Document // if it is plain
	encrypted encryptedFile
}

// A dir follows a directory. It polls, which also works on network mounts and
// behind swapped symbolic links.
type dir struct {
	path  string
	keys  []verify.PublicKey
	log   *zap.Logger
	files map[string]*file
}

// watch publishes each new index until ctx ends.
func (d *dir) watch(ctx context.Context, publish func(*index)) {
	failing := false
	for pause := time.Second; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		start := time.Now()
		changed, err := d.scan()
		pause = min(max(time.Second, 20*time.Since(start)), 5*time.Second)
		if err != nil && !failing {
			d.log.Error("the directory of license files cannot be read; the files last seen stay in force", zap.Error(err))
		}
		failing = err != nil
		if changed {
			publish(newIndex(d.files))
		}
	}
}

// scan reads the files that are new or changed.
func (d *dir) scan() (changed bool, err error) {
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return false, err
	}
	if len(entries) > maxFiles {
		return false, fmt.Errorf("%s has more than %d entries", d.path, maxFiles)
	}
	files := make(map[string]*file, len(entries))
	skipped := 0
	for _, entry := range entries {
		path := filepath.Join(d.path, entry.Name())
		info, err := os.Stat(path)
		if err != nil || !info.Mode().IsRegular() || strings.HasPrefix(entry.Name(), ".") {
			continue
		}
		old := d.files[path]
		f := d.load(path, info, old)
		files[path] = f
		if f == old {
			continue
		}
		changed = true
		if f.err != nil {
			skipped++
			if skipped <= maxWarnings {
				// People name files after keys, so the log has only the start of a name.
				d.log.Warn("a license file is skipped", zap.String("dir", d.path),
					zap.String("name_starts", fmt.Sprintf("%.12s", entry.Name())), zap.Error(f.err))
			}
		}
	}
	changed = changed || len(files) != len(d.files)
	if changed {
		d.log.Info("license files read", zap.String("dir", d.path), zap.Int("files", len(files)), zap.Int("newly_skipped", skipped))
	}
	d.files = files
	return changed, nil
}

// load returns old if the content is the same.
func (d *dir) load(path string, info fs.FileInfo, old *file) *file {
	if old != nil && old.stable && os.SameFile(old.info, info) && old.info.Size() == info.Size() && old.info.ModTime().Equal(info.ModTime()) {
		return old
	}
	stable := time.Since(info.ModTime()).Abs() > mtimeResolution
	raw, err := readFile(path)
	f := &file{info: info, stable: stable && err == nil, sum: sha256.Sum256(raw), err: err}
	if old != nil && old.sum == f.sum {
		old.info, old.stable = f.info, f.stable
		return old
	}
	if err == nil {
		f.err = f.parse(raw, d.keys)
	}
	return f
}

// readFile leaves the name out of its error.
func readFile(path string) (raw []byte, err error) {
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		raw, err = io.ReadAll(io.LimitReader(f, verify.MaxKeygenFileSize+1))
	}
	if named, ok := errors.AsType[*fs.PathError](err); ok {
		err = named.Err
	}
	return raw, err
}

func (f *file) parse(raw []byte, keys []verify.PublicKey) error {
	parsed, err := verify.ParseKeygenFile(raw)
	if err != nil {
		return err
	}
	return f.accept(parsed, keys)
}

func (f *file) accept(parsed *verify.KeygenFile, keys []verify.PublicKey) (err error) {
	if err := parsed.Verify(keys...); err != nil {
		return err
	}
	f.machine = parsed.Machine
	if parsed.Encrypted {
		f.encrypted = newEncryptedFile(parsed)
		return nil
	}
	f.document, err = keygen.ReadDocument(parsed.Body)
	return err
}
