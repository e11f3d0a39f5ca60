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

// A tracker follows the open connections.
type tracker struct {
	open *xsync.Map[net.Conn, *connection]
	now  func() time.Time
	// lastUnmarked is when a response last ended that had begun before [StopKeepingAlive].
	lastUnmarked atomic.Pointer[time.Time]
}

type connection struct {
	accepted time.Time
	// used is set by the first request, and unmarked during one that [Mark] has passed over.
	used, unmarked atomic.Bool
}

var connections = newTracker(time.Now)

func newTracker(now func() time.Time) *tracker {
	return &tracker{open: xsync.NewMap[net.Conn, *connection](), now: now}
}

func (t *tracker) onState(conn net.Conn, state http.ConnState) {
	switch c, known := t.open.Load(conn); {
	case state == http.StateNew:
		t.open.Store(conn, &connection{accepted: t.now()})
	case !known:
	case state == http.StateActive:
		c.used.Store(true)
		c.unmarked.Store(!closing.Load())
	case state == http.StateIdle:
		if c.unmarked.Load() && closing.Load() {
			t.lastUnmarked.Store(new(t.now()))
		}
		c.used.Store(true)
		c.unmarked.Store(false)
	default:
		t.open.Delete(conn)
	}
}

func (t *tracker) none() bool { return t.open.Size() == 0 }

// noticed reports whether each client has been told to reconnect, or has been silent for
// the notice. That began at began.
func (t *tracker) noticed(began time.Time) bool {
	unmarked := false
	t.open.Range(func(_ net.Conn, c *connection) bool {
		unmarked = c.unmarked.Load()
		return !unmarked
	})
	if last := t.lastUnmarked.Load(); last != nil && last.After(began) {
		began = *last
	}
	return t.none() || !unmarked && t.now().Sub(began) >= notice
}

// closeSilent closes the connections that have had their time to send a first request.
// It reports whether no other is still to send one.
func (t *tracker) closeSilent() (settled bool) {
	settled = true
	t.open.Range(func(conn net.Conn, c *connection) bool {
		switch {
		case c.used.Load():
		case t.now().Sub(c.accepted) >= firstRequest:
			_ = conn.Close()
		default:
			settled = false
		}
		return true
	})
	return settled
}
