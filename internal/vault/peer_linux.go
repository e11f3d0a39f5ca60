package vault

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// ChecksPeers says whether sockets check who connects, besides having a mode.
const ChecksPeers = true

func peerUser(conn *net.UnixConn) (int, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return -1, err
	}
	var cred *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err = errors.Join(controlErr, err); err != nil {
		return -1, errors.New(err.Error()) // never to be taken for ErrUnsupported
	}
	return int(cred.Uid), nil
}
