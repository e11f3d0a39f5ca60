//nolint:bodyclose // the answers go to the client under test, which closes them
package control

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

const adminToken, gatewayToken = "the admin's long token", "the gateway's long token"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// A rig is a control plane, a gateway's store, and the network between them.
type rig struct {
	t            *testing.T
	config       ServerConfig
	server       *Server
	gatewayStore *bolt.DB
	revoked      *revocation.Set
	// meddle, if set, answers in the control plane's place.
	meddle   atomic.Pointer[func(*http.Request) (*http.Response, error)]
	lastSize atomic.Int64
}

func newRig(t *testing.T) *rig {
	open := func() *bolt.DB {
		db := must(bolt.Open(t.TempDir()))
		t.Cleanup(func() { db.Close() })
		return db
	}
	r := &rig{t: t, gatewayStore: open()}
	r.config = ServerConfig{Store: open(), Key: ed25519.NewKeyFromSeed(make([]byte, 32)), Record: func(_, _, _ string) {}}
	r.config.Tokens = must(LoadTokens(r.config.Store, adminToken, gatewayToken, false, nil))
	r.server = must(NewServer(r.config))
	return r
}

func (r *rig) serve(req *http.Request) *http.Response {
	w := httptest.NewRecorder()
	r.server.ServeHTTP(w, req)
	r.lastSize.Store(int64(w.Body.Len()))
	return w.Result()
}

func (r *rig) RoundTrip(req *http.Request) (*http.Response, error) {
	if meddle := r.meddle.Load(); meddle != nil {
		return (*meddle)(req)
	}
	return r.serve(req), nil
}

func (r *rig) post(token, path, body string) (int, string) {
	req := httptest.NewRequest(http.MethodPost, path, strings.NewReader(body))
	req.Header.Set("Authorization", "Bearer "+token)
	resp := r.serve(req)
	defer resp.Body.Close()
	return resp.StatusCode, string(must(io.ReadAll(resp.Body)))
}

// startGateway returns after the first heartbeat, and stop ends them.
func (r *rig) startGateway(signed bool) (c *Client, stop func()) {
	config := ClientConfig{URL: "http://control.test", Token: gatewayToken, Interval: time.Minute}
	if signed {
		config.PublicKey = [32]byte(r.config.Key.Public().(ed25519.PublicKey))
	}
	r.revoked = must(revocation.Load(r.gatewayStore))
	c = must(NewClient(config, Gateway{r.gatewayStore, r.revoked, func(_, _ State, _ error) {}, func(error) {}, r}))
	ctx, cancel := context.WithCancel(r.t.Context())
	go c.Run(ctx, func() {})
	synctest.Wait()
	return c, func() { cancel(); synctest.Wait() }
}

func beats(n int) {
	time.Sleep(time.Duration(n)*time.Minute + 15*time.Second)
	synctest.Wait()
}

func answering(body string) *func(*http.Request) (*http.Response, error) {
	return new(func(*http.Request) (*http.Response, error) {
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}, nil
	})
}

func TestOnlyChangesAreSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		ids := make([]string, 100_000)
		for i := range ids {
			ids[i] = fmt.Sprint("license-", i)
		}
		r.post(adminToken, "/revoke", `{"license_ids":`+string(must(json.Marshal(ids)))+`}`)
		_, stop := r.startGateway(true)
		expect(t, "revoked", r.revoked.Len(), len(ids))
		stop()

		r.server = must(NewServer(r.config))
		r.post(adminToken, "/restore", `{"license_id":"LICENSE-7"}`)
		_, stop = r.startGateway(true)
		defer stop()
		expect(t, "revoked after both have restarted", r.revoked.Len(), len(ids)-1)
		expect(t, "the answer is small", r.lastSize.Load() < 300, true)
	})
}

func TestLockdownAndKill(t *testing.T) {
	failures := map[string]func(r *rig){
		"hangs": func(r *rig) {
			r.meddle.Store(new(func(req *http.Request) (*http.Response, error) {
				<-req.Context().Done()
				return nil, errors.New("no answer")
			}))
		},
		"unsigned": func(r *rig) { r.meddle.Store(answering(`{"healthy":true}`)) },
		"altered": func(r *rig) {
			r.meddle.Store(new(func(req *http.Request) (*http.Response, error) {
				req.Body = io.NopCloser(bytes.NewReader(bytes.Replace(must(io.ReadAll(req.Body)), []byte(`"since":0`), []byte(`"since":9`), 1)))
				return r.serve(req), nil
			}))
		},
		"replayed": func(r *rig) {
			r.meddle.Store(new(func(req *http.Request) (*http.Response, error) {
				old := bytes.Replace(must(io.ReadAll(req.Body)), []byte(`"nonce":"`), []byte(`"nonce":"old`), 1)
				req.Body = io.NopCloser(bytes.NewReader(old))
				return r.serve(req), nil
			}))
		},
	}
	for name, fail := range failures {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t)
			c, stop := r.startGateway(true)
			fail(r)
			beats(2)
			expect(t, name+": after two misses", c.State(), Open)
			beats(1)
			expect(t, name+": after three", c.State(), Lockdown)
			r.meddle.Store(nil)
			beats(1)
			expect(t, name+": after a healthy answer", c.State(), Open)

			r.post(adminToken, "/kill", "")
			beats(1)
			stop()
			r.server = must(NewServer(r.config))
			fail(r)
			c, stop = r.startGateway(true)
			defer stop()
			beats(5)
			expect(t, name+": killed, then restarted and cut off", c.State(), Killed)
			r.meddle.Store(nil)
			beats(1)
			expect(t, name+": after the control plane's restart", c.State(), Killed)
			r.post(adminToken, "/revive", "")
			beats(1)
			expect(t, name+": revived", c.State(), Open)
		})
	}
}

func TestTheProtocolsOwnForm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		const beat = `{"sidecar_id":"6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41","session_key_pub":"","timestamp":1}`
		id := strings.Repeat("0a", 32)
		for _, c := range []struct {
			token, path, body string
			status            int
			answer            string
		}{
			{gatewayToken, "/heartbeat", beat, 200, `{"healthy":true,"revoked_token_ids":null}`},
			{"", "/heartbeat", beat, 401, "token"},
			{gatewayToken, "/heartbeat", "{}", 400, "sidecar_id"},
			{gatewayToken, "/kill", "", 403, "admin"},
			{gatewayToken, "/revoke", `{"token_id":"` + id + `"}`, 403, "admin"},
			{adminToken, "/revoke", `{"token_id":"0a"}`, 400, "64 hex"},
			{adminToken, "/revoke", `{"license_id":"LIC1-AAAA"}`, 400, "license key"},
			{adminToken, "/revoke", `{"token_id":"` + id + `"}`, 200, ""},
			{gatewayToken, "/heartbeat", beat, 200, `"revoked_token_ids":[[10,10,`},
		} {
			if status, answer := r.post(c.token, c.path, c.body); status != c.status || !strings.Contains(answer, c.answer) {
				t.Errorf("%s %s: got %d %s", c.path, c.body, status, answer)
			}
		}
		_, plain := r.post(gatewayToken, "/heartbeat", beat)
		r.meddle.Store(answering(plain))
		_, stop := r.startGateway(false)
		defer stop()
		expect(t, "revoked by an unauthenticated control plane", r.revoked.Has(id), true)
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add([]byte(`{"healthy":false,"revoked_token_ids":[[1]],"changes":[{"id":"a"}],"more":true,"cursor":1}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if a, err := new(Client).parse(body, "", ""); err == nil && a.Healthy == nil {
			t.Error("an answer with no verdict counts")
		}
	})
}
