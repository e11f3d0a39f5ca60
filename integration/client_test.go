package integration

import (
	"bufio"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

var (
	issuerKey    = ed25519.NewKeyFromSeed([]byte("the issuer of integration tests."))
	issuerPublic = hex.EncodeToString(issuerKey.Public().(ed25519.PublicKey))
	keysatBlock  = "keysat {\npublic_key " + issuerPublic + "\nproduct demo\n}"
)

// A license is a key that KEYSAT accepts.
type license struct{ id, key string }

func issue(entitlements ...string) license {
	return issueWith(issuerKey, keysat.Terms{Entitlements: entitlements})
}

func issueWith(issuer ed25519.PrivateKey, terms keysat.Terms) license {
	if terms.ID == uuid.Nil {
		terms.ID = uuid.New()
	}
	if terms.Product == uuid.Nil {
		terms.Product = must(keysat.ProductID("demo"))
	}
	if terms.IssuedAt.IsZero() {
		terms.IssuedAt = time.Now().Add(-time.Hour)
	}
	return license{terms.ID.String(), must(keysat.Issue(issuer, terms))}
}

// A reply is what a client got. Its status is 0 if the request failed.
type reply struct {
	t      *testing.T
	about  string
	status int
	header http.Header
	body   string
	Error  struct{ Code, Message string }
}

// request builds a request. Each of headers is a line such as "Name: value".
func (g *gateway) request(method, target, key string, body io.Reader, headers ...string) *http.Request {
	req := must(http.NewRequest(method, "http://"+g.address+target, body))
	if key != "" {
		req.Header.Set("Authorization", "Bearer "+key)
	}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		req.Header.Add(name, value)
	}
	return req
}

func (g *gateway) get(target, key string, headers ...string) *reply {
	return g.do(g.request(http.MethodGet, target, key, nil, headers...))
}

func (g *gateway) do(req *http.Request) *reply {
	resp, err := g.client.Do(req)
	return g.read(req.Method+" "+req.URL.RequestURI(), resp, err)
}

// raw sends a request as it is written, which no HTTP client would.
func (g *gateway) raw(firstLine, rest string) *reply {
	conn := must(net.Dial("tcp", g.address))
	defer conn.Close()
	check(g.t, conn.SetDeadline(time.Now().Add(patience)))
	must(io.WriteString(conn, firstLine+" HTTP/1.1\r\nHost: "+g.address+"\r\n"+strings.ReplaceAll(rest, "\n", "\r\n")+"\r\n"))
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	return g.read(firstLine, resp, err)
}

func (g *gateway) read(about string, resp *http.Response, err error) *reply {
	r := &reply{t: g.t, about: about}
	if err != nil {
		r.body = err.Error()
		return r
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body) // some tests cut it short
	r.status, r.header, r.body = resp.StatusCode, resp.Header, string(body)
	_ = json.Unmarshal(body, r) // only denials are JSON
	return r
}

// atOnce makes n requests together and counts them by status.
func atOnce(n int, send func(i int) *reply) map[int]int {
	var mu sync.Mutex
	var all sync.WaitGroup
	statuses := map[int]int{}
	for i := range n {
		all.Go(func() {
			status := send(i).status
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
	}
	all.Wait()
	return statuses
}

// statusesDuring counts the answers to requests that go on for as long as work does.
func (g *gateway) statusesDuring(key string, work func()) map[int]int {
	var done atomic.Bool
	defer done.Store(true)
	counted := make(chan map[int]int, 1)
	go func() {
		statuses := map[int]int{}
		for last := false; !last; {
			last = done.Load()
			statuses[g.get("/", key).status]++
		}
		counted <- statuses
	}()
	work()
	done.Store(true)
	return <-counted
}

func (r *reply) is(status int) *reply {
	r.t.Helper()
	if r.status != status {
		r.t.Errorf("%s: got %d %s, want %d", r.about, r.status, r.body, status)
	}
	return r
}

// passes checks that the upstream answered, and returns what it received.
func (r *reply) passes() received {
	r.t.Helper()
	var got received
	if r.status != http.StatusOK || json.Unmarshal([]byte(r.body), &got) != nil || got.Method == "" {
		r.t.Errorf("%s: got %d %s, want the upstream's answer", r.about, r.status, r.body)
	}
	return got
}

func (r *reply) denied(status int, code string) *reply {
	r.t.Helper()
	if r.status != status || r.Error.Code != code || r.Error.Message == "" || r.header.Get("Cache-Control") != "no-store" {
		r.t.Errorf("%s: got %d %s, want %d %s", r.about, r.status, r.body, status, code)
	}
	return r
}

func (r *reply) says(texts ...string) *reply {
	r.t.Helper()
	for _, text := range texts {
		if !strings.Contains(r.body, text) {
			r.t.Errorf("%s: got %s, want it to say %q", r.about, r.body, text)
		}
	}
	return r
}

func (r *reply) has(name, value string) *reply {
	r.t.Helper()
	equal(r.t, r.about+": "+name, r.header.Get(name), value)
	return r
}
