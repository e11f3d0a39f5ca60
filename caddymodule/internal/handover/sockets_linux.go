package handover

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"strconv"
	"syscall"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/sys/unix"
)

// keepSockets returns a copy of each socket on which app listens. Caddy hides them
// behind its wrappers, so they are looked for among the process's descriptors.
func keepSockets(app *caddyhttp.App) (kept []*os.File, err error) {
	descriptors, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return nil, fmt.Errorf("finding the gateway's sockets: %w", err)
	}
	wanted := map[string]bool{}
	for _, server := range app.Servers {
		for _, listener := range server.Listeners() {
			wanted[listener.Addr().String()] = true
		}
	}
	for _, entry := range descriptors {
		descriptor, _ := strconv.Atoi(entry.Name())
		if listens, _ := unix.GetsockoptInt(descriptor, unix.SOL_SOCKET, unix.SO_ACCEPTCONN); listens != 1 {
			continue
		}
		duplicate, err := unix.FcntlInt(uintptr(descriptor), unix.F_DUPFD_CLOEXEC, 3)
		if err != nil {
			continue // it has been closed since, or the count below fails
		}
		file := os.NewFile(uintptr(duplicate), "a kept socket")
		if address := addressOf(file); address != nil && wanted[address.String()] {
			delete(wanted, address.String())
			kept = append(kept, file)
		} else {
			_ = file.Close()
		}
	}
	for address := range wanted {
		for _, file := range kept {
			_ = file.Close()
		}
		return nil, fmt.Errorf("the socket of %s cannot be passed on; restart the gateway", address)
	}
	keepSocketFiles(app)
	return kept, nil
}

func closeOnExec(descriptor uintptr) { unix.CloseOnExec(int(descriptor)) }

// pinned are listeners that are never closed.
var pinned []any

// keepSocketFiles stops Caddy from removing a Unix socket's file, as it does with its last listener.
func keepSocketFiles(app *caddyhttp.App) {
	for _, server := range app.Servers {
		for _, text := range server.Listen {
			address, err := caddy.ParseNetworkAddress(text)
			if err == nil && address.IsUnixNetwork() && !isInherited(address) {
				listener, _ := address.Listen(context.Background(), 0, net.ListenConfig{}) // it copies the open one
				pinned = append(pinned, listener)
			}
		}
	}
}

// execute returns only if it fails.
func execute(path string, args []string, sockets []*os.File, certified int) error {
	given := bequest{Format: format, Certified: certified, FellBack: path == runningProgram}
	for _, socket := range sockets {
		raw, err := socket.SyscallConn()
		if err == nil {
			err = raw.Control(func(descriptor uintptr) {
				_, _ = unix.FcntlInt(descriptor, unix.F_SETFD, 0) // an open descriptor takes it
				given.Descriptors = append(given.Descriptors, descriptor)
			})
		}
		if err != nil {
			return err
		}
	}
	text, _ := json.Marshal(given) // it holds only numbers
	defer runtime.KeepAlive(sockets)
	return syscall.Exec(path, args, append(slices.Clone(environment), socketsVariable+"="+string(text)))
}
