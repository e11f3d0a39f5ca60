// Package testport finds ports for the servers that tests start as processes,
// or stop and start again. Start from [Address].
package testport

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
)

// The range lies below the ports that the system hands out, one of which a
// connection could take before the server binds it or while it is stopped.
const first, count = 20000, 12000

var allocated sync.Map

// Address returns a loopback address that is free for TCP and UDP, and that no
// other caller in this process is given. It panics if it finds none.
func Address() string {
	var err error
	for range count {
		address := "127.0.0.1:" + strconv.Itoa(first+rand.IntN(count))
		if _, taken := allocated.LoadOrStore(address, true); taken {
			continue
		}
		if err = probe(address); err == nil {
			return address
		}
	}
	panic(fmt.Sprint("testport: no loopback port is free; last error: ", err))
}

func probe(address string) error {
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	return udp.Close()
}
