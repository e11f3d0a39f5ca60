//go:build !linux

package vault

import (
	"errors"
	"net"
)

// ChecksPeers says whether sockets check who connects, besides having a mode.
const ChecksPeers = false

func peerUser(*net.UnixConn) (int, error) { return -1, errors.ErrUnsupported }
