package keyring

import (
	"bytes"
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const (
	testKey  = "test-Key-0123456789"
	loopback = "http://127.0.0.1:1"
)

// inProcess is a provider with no network, for tests that move the clock.
// Status 0 never answers. A key that ends in "big" lists a second model.
type inProcess struct{ status, requests atomic.Int32 }

func (p *inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	p.requests.Add(1)
	status := int(p.status.Load())
	if status == 0 {
		<-r.Context().Done()
		return nil, r.Context().Err()
	}
	w := httptest.NewRecorder()
	w.Header().Set("Retry-After", "20")
	w.Header().Set("X-Ratelimit-Limit-Requests", "500")
	w.WriteHeader(status)
	if strings.HasSuffix(r.Header.Get("Authorization"), "big") {
		fmt.Fprint(w, `{"data":[{"id":"small"},{"id":"big"}]}`)
	} else {
		fmt.Fprint(w, `{"data":[{"id":"small"}]}`)
	}
	return w.Result(), nil
}

func newRing(t testing.TB, config Config) *Ring {
	r := New(config)
	t.Cleanup(r.Close)
	return r
}

func answering(status int32) *inProcess {
	p := new(inProcess)
	p.status.Store(status)
	return p
}

func add(t testing.TB, r *Ring, baseURL, secret string) Info {
	t.Helper()
	info, err := r.Add(t.Context(), "sponsor", llm.OpenAI, baseURL, []byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	return info
}

func chat() *llm.Call {
	return &llm.Call{Provider: llm.OpenAI, Model: "small", Method: http.MethodPost, Target: "/v1/chat/completions", Body: []byte("{}")}
}

// do returns all that a caller can see of a response.
func do(t testing.TB, r *Ring, id string, call *llm.Call) (string, error) {
	resp, err := r.Do(t.Context(), id, "license", call)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return fmt.Sprint(resp.Status, resp.Header, resp.Trailer, resp.Request, string(body)), err
}

func TestLifeCycle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, events := answering(200), make(chan string, 100)
		r := newRing(t, Config{Transport: p, ProbeEvery: time.Minute, OnEvent: func(e audit.Entry) { events <- e.Kind }})
		info := add(t, r, loopback, testKey)
		if info.State != Valid || !slices.Equal(info.Models, []string{"small"}) || len(info.RateLimits) != 1 {
			t.Fatalf("%+v", info)
		}
		after := func(status int32, wait time.Duration, state string, picked bool) {
			t.Helper()
			p.status.Store(status)
			time.Sleep(wait)
			synctest.Wait()
			if _, err := r.Pick("sponsor", "license", &llm.Call{Provider: llm.OpenAI, Model: "small"}); r.List()[0].State != state || (err == nil) != picked {
				t.Fatalf("want %s; got %+v, %v", state, r.List(), err)
			}
		}
		after(429, time.Minute, RateLimited, true) // a probe's 429 refuses no call
		after(429, 20*time.Second, Valid, true)
		after(401, 40*time.Second, Invalid, false)
		after(200, time.Minute, Valid, true)
		after(503, time.Minute, Valid, true)
		after(0, 90*time.Second, Valid, true)

		sealed, requests := r.keys[0].sealed, p.requests.Load()
		if err := r.Revoke(info.ID); err != nil {
			t.Fatal(err)
		}
		after(200, time.Hour, Revoked, false)
		if _, err := do(t, r, info.ID, chat()); !errors.Is(err, ErrRevoked) || !errors.Is(err, ErrNotSent) || p.requests.Load() != requests {
			t.Errorf("a revoked key was used: %v", err)
		}
		if !bytes.Equal(sealed, make([]byte, len(sealed))) || r.scrubber.String(testKey) != testKey {
			t.Error("the revoked key was not wiped")
		}
		want := "key_registered key_probed rate_limited key_probed auth_failure key_probed key_probed key_probed key_probed key_revoked"
		var got []string
		for len(events) > 0 {
			got = append(got, <-events)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("events: %v", got)
		}
		if add(t, r, loopback, testKey).State != Valid || len(r.List()) != 1 {
			t.Errorf("added again: %+v", r.List())
		}
	})
}

func TestAProbeWithNoAnswerTriesThreeTimes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := answering(0)
		r := newRing(t, Config{Transport: p})
		time.AfterFunc(time.Second, func() {
			if state := r.List()[0].State; state != Probing {
				t.Errorf("during the probe: %s", state)
			}
		})
		info := add(t, r, loopback, testKey)
		if p.requests.Load() != 3 || info.State != Registered || !strings.Contains(info.Error, "3 tries") {
			t.Fatalf("%d requests, %+v", p.requests.Load(), info)
		}
		p.status.Store(200)
		if _, err := do(t, r, info.ID, chat()); err != nil || r.List()[0].State != Valid {
			t.Errorf("after a good call: %v, %+v", err, r.List())
		}
	})
}

func TestPick(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := answering(404)
		r := newRing(t, Config{Transport: p})
		unverified := add(t, r, loopback, "key-unproven").ID
		p.status.Store(200)
		small, big := add(t, r, loopback, "key-small").ID, add(t, r, loopback+"/other", "key-of-big").ID
		picks := func(model, want string) {
			t.Helper()
			if id, err := r.Pick("sponsor", "license", &llm.Call{Provider: llm.OpenAI, Model: model}); id != want {
				t.Errorf("%s: got %s, %v; want %s", model, id, err, want)
			}
		}
		picks("big", big)
		picks("small", small)
		picks("alias", small)
		_, otherSponsor := r.Pick("other", "license", &llm.Call{Provider: llm.OpenAI, Model: "small"})
		_, otherProvider := r.Pick("sponsor", "license", &llm.Call{Provider: llm.Google, Model: "small"})
		if !errors.Is(otherSponsor, ErrNoKey) || !errors.Is(otherProvider, ErrNoKey) {
			t.Error(otherSponsor, otherProvider)
		}
		p.status.Store(429)
		call := chat()
		call.Model = "big"
		_, _ = do(t, r, big, call)
		_, err := r.Pick("sponsor", "license", &llm.Call{Provider: llm.OpenAI, Model: "big"})
		if cooling, ok := errors.AsType[*CooldownError](err); !ok || cooling.RetryAfter != 20*time.Second {
			t.Errorf("got %v", err)
		}
		if id, err := r.Pick("sponsor", "another license", call); id != big {
			t.Errorf("one license's 429 refuses another: %v", err)
		}
		r.Pause(small, "")
		picks("small", big) // which cools down for another model
		_, _ = do(t, r, big, chat())
		picks("small", unverified)
	})
}

func TestPausesAndFunds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := answering(200)
		r := newRing(t, Config{Transport: p, ProbeEvery: time.Second})
		id := add(t, r, loopback, testKey).ID
		picking := func(license string, want error, state string) {
			t.Helper()
			if _, err := r.Pick("sponsor", license, chat()); !errors.Is(err, want) || r.List()[0].State != state {
				t.Errorf("%s: got %v in the state %s", license, err, r.List()[0].State)
			}
		}
		if !r.Pause(id, "a") || r.Pause(id, "a") {
			t.Error("a pause is not one change")
		}
		picking("a", ErrLicensePaused, Valid)
		picking("b", nil, Valid)

		p.status.Store(402)
		if _, err := do(t, r, id, chat()); !errors.Is(err, ErrNotCovered) {
			t.Error(err)
		}
		picking("b", nil, Valid) // one call's 402 may be for its size
		p.status.Store(200)
		spare := add(t, r, loopback, "the-spare-key").ID
		first, _ := r.Pick("sponsor", "b", chat())
		time.Sleep(demotedFor)
		if later, _ := r.Pick("sponsor", "b", chat()); first != spare || later != id || r.Revoke(spare) != nil {
			t.Errorf("picked %s, and later %s", first, later)
		}
		r.SetOutOfFunds(id)
		p.status.Store(200)
		time.Sleep(fundsRetryEvery - time.Second) // in which probes succeed
		picking("b", ErrNoKey, OutOfFunds)
		time.Sleep(time.Second)
		picking("b", nil, OutOfFunds)
		_, _ = do(t, r, id, chat())
		picking("b", nil, Valid)
		_, _ = r.Resume(id)
		picking("a", nil, Valid)
		for i := range maxPausedLicenses + 1 {
			r.Pause(id, fmt.Sprint(i))
		}
		picking("a", ErrNoKey, Valid)
	})
}

// restricted is a provider for a key that may neither list models nor use one route.
type restricted struct{}

func (restricted) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	w.WriteHeader(cmp.Or(map[string]int{"/v1/models": 403, "/v1/responses": 401}[r.URL.Path], 200))
	return w.Result(), nil
}

func TestOnlyAProbeMakesAKeyInvalid(t *testing.T) {
	r := newRing(t, Config{Transport: restricted{}})
	id, call := add(t, r, loopback, testKey).ID, chat()
	call.Target = "/v1/responses"
	_, err := do(t, r, id, call)
	if picked, _ := r.Pick("sponsor", "another license", chat()); !errors.Is(err, ErrKeyRefused) || picked != id || r.List()[0].RejectedWith != 401 {
		t.Errorf("got %v, leaving %+v", err, r.List())
	}
}

func TestAddChecksAndWipes(t *testing.T) {
	r := newRing(t, Config{Transport: answering(200)})
	for _, c := range [][2]string{
		{"\ufeff" + testKey + "\r\n", ""}, {testKey, "already registered"}, {" \n", "empty"}, {"short", "shorter than 8"},
		{"first-key\nsecond-key", "byte 10"}, {"k\x00e\x00y\x00", "UTF-8"}, {strings.Repeat("k", 1025), "1024"},
	} {
		secret := []byte(c[0])
		_, err := r.Add(t.Context(), "sponsor", llm.OpenAI, loopback, secret)
		if (err == nil) != (c[1] == "") || !strings.Contains(fmt.Sprint(err), c[1]) || !bytes.Equal(secret, make([]byte, len(secret))) {
			t.Errorf("%.20q: %v, leaving %.20q", c[0], err, secret)
		}
	}
	if got := Fingerprint([]byte("abc")); got != "ba7816bf8f01cfea" {
		t.Error(got)
	}
	for i := 1; i < MaxKeys; i++ {
		add(t, r, loopback, fmt.Sprint("filler-key-", i))
	}
	if _, err := r.Add(t.Context(), "sponsor", llm.OpenAI, loopback, []byte("one-too-many")); err == nil {
		t.Error("the limit does not hold")
	}
	if err := r.Revoke(Fingerprint([]byte(testKey))); err != nil {
		t.Fatal(err)
	}
	add(t, r, loopback, "one-too-many")
	if len(r.List()) != MaxKeys || !errors.Is(r.Revoke("none"), ErrUnknownKey) {
		t.Errorf("%d keys", len(r.List()))
	}
}

func TestBaseURL(t *testing.T) {
	for raw, want := range map[string]string{
		"https://Example.test/openai/v1/": "https://example.test/openai", "http://localhost:1/v1": "http://localhost:1",
		"http://[::1]:1": "http://[::1]:1", "http://127.0.0.2/": "http://127.0.0.2",
		"http://example.test": "", "http://127.0.0.1.example.test": "", "http://0.0.0.0": "", "example.test": "",
		"https://a:b@example.test": "", "https://example.test?": "", "https://example.test/#": "", "ftp://localhost": "", "https://": "",
	} {
		if got, err := normalizeBaseURL(llm.OpenAI, raw); got != want || (err != nil) != (want == "") {
			t.Errorf("%s: %q, %v", raw, got, err)
		}
	}
}

func TestSealerLeavesNothingOpen(t *testing.T) {
	s, err := newSealer()
	if err != nil {
		t.Fatal(err)
	}
	defer s.region.Free()
	sealed, _ := s.seal([]byte(testKey), []byte("here"))
	var opened string
	if err := s.open(sealed, []byte("here"), func(b []byte) { opened = string(b) }); err != nil || opened != testKey {
		t.Fatal(opened, err)
	}
	if bytes.Contains(append(sealed, s.region.Bytes()...), []byte(testKey)) || s.open(sealed, []byte("elsewhere"), nil) == nil {
		t.Error("the key is readable")
	}
	var used cipher.AEAD
	_ = s.withCipher(func(gcm cipher.AEAD) error { used = gcm; return nil })
	block, _ := aes.NewCipher(make([]byte, masterSize))
	if !reflect.ValueOf(used).Elem().IsZero() || reflect.ValueOf(block).Kind() != reflect.Pointer {
		t.Error("the key schedule is not zeroed")
	}
}
