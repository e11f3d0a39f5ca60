package handover

import (
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

var closing atomic.Bool

// StopKeepingAlive makes [Mark] end each connection from now on.
func StopKeepingAlive() { closing.Store(true) }

// Mark has the response to r close its connection, if the program is about to end. The
// client then sends nothing more on it, which it could not know of a plain close.
func Mark(w http.ResponseWriter, r *http.Request) {
	if closing.Load() && r.ProtoMajor <= 2 && r.Header["Upgrade"] == nil {
		w.Header().Set("Connection", "close") // HTTP/2 makes a GOAWAY of it
	}
}

// A tracker has the open connections. With each is when it was accepted, until it has sent a request.
type tracker struct {
	open *xsync.Map[net.Conn, time.Time]
	now  func() time.Time
}

var connections = tracker{xsync.NewMap[net.Conn, time.Time](), time.Now}

func (t tracker) onState(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		t.open.Store(conn, t.now())
	case http.StateClosed, http.StateHijacked:
		t.open.Delete(conn)
	case http.StateActive, http.StateIdle:
		if accepted, _ := t.open.Load(conn); !accepted.IsZero() {
			t.open.Store(conn, time.Time{})
		}
	}
}

func (t tracker) none() bool { return t.open.Size() == 0 }

// closeSilent closes the connections that have had their time to send a first request.
// It reports whether no other is still to send one.
func (t tracker) closeSilent() (settled bool) {
	settled = true
	t.open.Range(func(conn net.Conn, accepted time.Time) bool {
		switch {
		case accepted.IsZero():
		case t.now().Sub(accepted) >= firstRequest:
			_ = conn.Close()
		default:
			settled = false
		}
		return true
	})
	return settled
}
