package keyring

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/scrub"
)

// serving starts a provider whose calls go to handle, and a Ring with its key.
func serving(t testing.TB, handle http.HandlerFunc) (*Ring, string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer "+testKey {
			t.Error("a request came without the key")
		}
		if r.URL.Path != "/v1/models" {
			_, _ = io.Copy(io.Discard, r.Body)
			handle(w, r)
		}
	}))
	t.Cleanup(server.Close)
	r := newRing(t, Config{})
	return r, add(t, r, server.URL+"/v1", testKey).ID
}

func rawAnswer(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprint(conn, strings.ReplaceAll(text, "KEY", testKey))
	}
}

func TestAnEchoedKeyNeverComesBack(t *testing.T) {
	for name, c := range map[string]struct {
		handle http.HandlerFunc
		want   string
	}{
		"everywhere":  {rawAnswer("HTTP/1.1 404 KEY\r\nKEY: 1\r\nEcho: KEY\r\n\r\nno KEY."), "no " + scrub.Redacted + "."},
		"trailer":     {rawAnswer("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: Echo\r\n\r\n0\r\nEcho: KEY\r\n\r\n"), "200 OK"},
		"bad trailer": {rawAnswer("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nKEY\r\n\r\n"), scrub.Redacted},
		"not HTTP":    {rawAnswer("KEY\r\n\r\n"), scrub.Redacted},
		"dropped":     {rawAnswer(""), "EOF"},
		"refused":     {rawAnswer("HTTP/1.1 401 No\r\n\r\nKEY"), ErrKeyRefused.Error()},
		"redirect":    {rawAnswer("HTTP/1.1 307 Go\r\nLocation: /KEY\r\n\r\n"), ErrRedirect.Error()},
		"brotli":      {rawAnswer("HTTP/1.1 200 OK\r\nContent-Encoding: br\r\n\r\nKEY"), scrub.ErrEncoding.Error()},
		"gzip": {func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			z := gzip.NewWriter(w)
			defer z.Close()
			fmt.Fprint(z, "it is ", testKey)
		}, "it is " + scrub.Redacted},
	} {
		r, id := serving(t, c.handle)
		seen, err := do(t, r, id, chat())
		seen = fmt.Sprint(seen, err, r.List())
		if !strings.Contains(seen, c.want) || strings.Contains(seen, "0123456789") || errors.Is(err, ErrNotSent) || r.keys[0].calls != 0 {
			t.Errorf("%s: %s", name, seen)
		}
	}
}

func TestAKeyRevokedDuringACallIsStillScrubbed(t *testing.T) {
	revoked := make(chan struct{})
	r, id := serving(t, func(w http.ResponseWriter, _ *http.Request) {
		w.(http.Flusher).Flush()
		<-revoked
		fmt.Fprint(w, testKey)
	})
	resp, err := r.Do(t.Context(), id, "license", chat())
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	err = r.Revoke(id)
	close(revoked)
	if body, _ := io.ReadAll(resp.Body); err != nil || string(body) != scrub.Redacted {
		t.Errorf("%s, %v", body, err)
	}
}

func TestNothingIsSentToTheWrongPlace(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a request arrived") }))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	r := newRing(t, Config{})
	info := add(t, r, server.URL, testKey)
	if info.State != Registered || !strings.Contains(info.Error, "certificate") {
		t.Errorf("%+v", info)
	}
	otherProvider, noPath := chat(), chat()
	otherProvider.Provider, noPath.Target = llm.Google, "v1"
	for want, call := range map[string]*llm.Call{"certificate": chat(), "another provider": otherProvider, "not a path": noPath} {
		if _, err := do(t, r, info.ID, call); !errors.Is(err, ErrNotSent) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
}

func TestConnectionsAreReused(t *testing.T) {
	var last atomic.Pointer[string]
	r, id := serving(t, func(w http.ResponseWriter, r *http.Request) {
		if before := last.Swap(&r.RemoteAddr); before != nil && *before != r.RemoteAddr {
			t.Error("a call opened a new connection")
		}
		fmt.Fprint(w, "{}")
	})
	for range 5 {
		if _, err := do(t, r, id, chat()); err != nil {
			t.Fatal(err)
		}
	}
}

func BenchmarkDo(b *testing.B) {
	r, id := serving(b, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, strings.Repeat("some words ", 100)) })
	for b.Loop() {
		if _, err := do(b, r, id, chat()); err != nil {
			b.Fatal(err)
		}
	}
}
