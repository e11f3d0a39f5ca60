package vault

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// maxSocketPath is the least that any system allows.
const maxSocketPath = 103

func lockDir(dir string) (*os.File, error) {
	if path := filepath.Join(dir, ProxySocket); len(path) > maxSocketPath {
		return nil, fmt.Errorf("%s is too long for a socket, which takes %d bytes; choose a shorter --dir", path, maxSocketPath)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if err := checkDedicatedDir(dir); err != nil {
		return nil, err
	}
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := lock(f); err != nil {
		return nil, errors.Join(fmt.Errorf("another vault is already running on %s (%w)", dir, err), f.Close())
	}
	// The directory is made private first, so that a new socket is never exposed.
	return f, os.Chmod(dir, 0o700) //nolint:gosec // a directory needs its x bit
}

// checkDedicatedDir refuses a directory that has another use, which a vault would break.
func checkDedicatedDir(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	has := func(name string) bool {
		return slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == name })
	}
	switch {
	case has("secret"):
		return fmt.Errorf("%s is the data directory of a gateway; give the vault a --dir of its own", dir)
	case runtime.GOOS == "windows": // where a mode neither shows nor sets who has access
	case len(entries) > 0 && !has(bolt.FileName) && info.Mode().Perm()&0o007 != 0:
		return fmt.Errorf("%s holds other files, and a vault would close it to other users; give a new --dir, or run chmod 700 on it first", dir)
	}
	return nil
}

// listen opens a socket to the vault's user, to root, and to extraUser unless that is nil.
func (v *Vault) listen(name string, extraUser *user.User) (net.Listener, error) {
	path := filepath.Join(v.config.Dir, name)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) { // left by a crash
		return nil, err
	}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	checked := &peerCheckListener{l, &v.auditLog, name, []int{os.Geteuid(), 0}}
	err = os.Chmod(path, 0o600)
	if err == nil && extraUser != nil {
		uid, uidErr := strconv.Atoi(extraUser.Uid)
		gid, gidErr := strconv.Atoi(extraUser.Gid)
		checked.users = append(checked.users, uid)
		if err = errors.Join(uidErr, gidErr); err == nil {
			err = errors.Join(grantGroup(path, gid, 0o660), grantGroup(v.config.Dir, gid, 0o710))
		}
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return checked, nil
}

func grantGroup(path string, gid int, mode fs.FileMode) error {
	if err := os.Chown(path, -1, gid); err != nil {
		return fmt.Errorf("%w; add the vault's user to the group of the gateway's", err)
	}
	return os.Chmod(path, mode)
}

// A peerCheckListener refuses other users even if someone has loosened the socket's mode.
type peerCheckListener struct {
	*net.UnixListener
	auditLog *auditLog
	name     string
	users    []int
}

func (l *peerCheckListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		uid, err := peerUser(conn)
		if err == nil && slices.Contains(l.users, uid) || errors.Is(err, errors.ErrUnsupported) {
			return conn, nil
		}
		conn.Close()
		l.auditLog.alert(audit.Entry{Kind: audit.AuthFailure, Origin: "user " + strconv.Itoa(uid), Detail: "another user was refused at " + l.name})
	}
}
