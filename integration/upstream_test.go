package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"
)

// received is a request as the upstream saw it.
type received struct {
	Method, Target  string
	Header, Trailer http.Header
	BodySize        int64
}

// An upstream describes each request back to the client, except on these paths:
//
//	/status/<n>  answers with that status
//	/limited     sends rate headers of its own
//	/flood       streams without end
//	/hold        answers once release is called
//	/break       breaks off in the middle of its body
//	/events      streams one event and stays open
//	/socket      echoes on a WebSocket, and after the message "flood" sends without end
type upstream struct {
	*httptest.Server
	address string
	calls   atomic.Int64
	// held counts the requests that have reached /hold, and left those that
	// the client has given up.
	held, left atomic.Int64
	// bodyBytes counts what has arrived, while it arrives.
	bodyBytes atomic.Int64
	last      atomic.Pointer[received]
	release   func()
}

func newUpstream(t *testing.T) *upstream {
	released := make(chan struct{})
	u := &upstream{release: sync.OnceFunc(func() { close(released) })}
	mux := http.NewServeMux()
	mux.HandleFunc("/status/{n}", func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(must(strconv.Atoi(r.PathValue("n"))))
	})
	mux.HandleFunc("/limited", func(w http.ResponseWriter, r *http.Request) {
		for _, name := range []string{"Limit", "Remaining", "Reset"} {
			w.Header().Set("X-RateLimit-"+name, "777")
		}
		u.describe(w, r)
	})
	mux.HandleFunc("/flood", func(w http.ResponseWriter, _ *http.Request) {
		for chunk := make([]byte, 64<<10); ; {
			if _, err := w.Write(chunk); err != nil {
				return
			}
		}
	})
	mux.HandleFunc("/hold", func(w http.ResponseWriter, r *http.Request) {
		u.held.Add(1)
		select {
		case <-released:
			u.describe(w, r)
		case <-r.Context().Done():
			u.left.Add(1)
		}
	})
	mux.HandleFunc("/break", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "half")
		w.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	})
	mux.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "data: first\n\n")
		w.(http.Flusher).Flush()
		select {
		case <-released:
		case <-r.Context().Done():
		}
	})
	mux.HandleFunc("/socket", echoSocket)
	u.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		u.calls.Add(1)
		if _, pattern := mux.Handler(r); pattern == "" {
			u.describe(w, r)
		} else {
			mux.ServeHTTP(w, r)
		}
	}))
	u.address = u.Listener.Addr().String()
	t.Cleanup(func() { u.release(); u.Close() })
	return u
}

func (u *upstream) Write(p []byte) (int, error) {
	u.bodyBytes.Add(int64(len(p)))
	return len(p), nil
}

func (u *upstream) describe(w http.ResponseWriter, r *http.Request) {
	size, _ := io.Copy(u, r.Body) // the size tells of an error
	got := &received{r.Method, r.RequestURI, r.Header, r.Trailer, size}
	u.last.Store(got)
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("X-Private", "paid content")
	_ = json.NewEncoder(w).Encode(got) // the client may have gone
}

func echoSocket(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	for err == nil {
		var message []byte
		if _, message, err = conn.Read(r.Context()); err == nil {
			err = conn.Write(r.Context(), websocket.MessageText, message)
		}
		for err == nil && string(message) == "flood" {
			err = conn.Write(r.Context(), websocket.MessageBinary, make([]byte, 64<<10))
		}
	}
}
