package bearer

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	first  = "Bearer first-0123456789abcdef"
	second = "Bearer second-0123456789abcdef"
	wrong  = "Bearer wrong-0123456789abcdef"
	here   = "192.0.2.1"
)

type rig struct {
	*testing.T
	now   time.Time
	guard *Guard
}

func token(t *testing.T, header string) Token {
	token, err := Parse(header[len("Bearer "):])
	if err != nil {
		t.Fatal(err)
	}
	return token
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)}
	r.guard = NewGuard(NewThrottle(func() time.Time { return r.now }), "test", token(t, first), token(t, second), Token{})
	return r
}

// send returns the status, and the header that goes with it.
func (r *rig) send(client, authorization string) string {
	w, request := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
	request.Header.Set("Authorization", authorization)
	if _, refusal := r.guard.Check(w, request, client); refusal != nil {
		return fmt.Sprint(refusal.Status, " ", w.Header().Get("WWW-Authenticate"), w.Header().Get("Retry-After"))
	}
	return "ok"
}

const unauthorized = `401 Bearer realm="test"`

func (r *rig) expect(client, authorization, want string) {
	r.Helper()
	if got := r.send(client, authorization); got != want {
		r.Errorf("%q from %s: got %s, want %s", authorization, client, got, want)
	}
}

func (r *rig) exhaust(client string) {
	r.Helper()
	for range Allowance {
		r.expect(client, wrong, unauthorized)
	}
}

func TestParse(t *testing.T) {
	for _, text := range []string{"", "fifteen-letters", "0123456789 abcdef", "0123456789abcdefé", "0123456789abcdef\n"} {
		if _, err := Parse(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestHeaderForms(t *testing.T) {
	r := newRig(t)
	for header, want := range map[string]string{
		first: "ok", second: "ok", "bearer  " + first[7:]: "ok",
		first[7:]: unauthorized, "Basic " + first[7:]: unauthorized, "Bearer": unauthorized, first + "x": unauthorized,
	} {
		r.expect(here, header, want)
	}
}

func TestPastTheAllowanceARightTokenWaitsToo(t *testing.T) {
	r := newRig(t)
	for range 2 * Allowance {
		r.expect(here, "", unauthorized)
	}
	r.exhaust(here)
	r.expect(here, wrong, "429 6")
	r.expect(here, first, "429 6")
	r.expect("192.0.2.2", first, "ok")
	r.now = r.now.Add(5500 * time.Millisecond)
	r.expect(here, first, "429 1")
	r.now = r.now.Add(500 * time.Millisecond)
	r.expect(here, first, "ok")
	r.expect(here, wrong, unauthorized)
	r.expect(here, wrong, "429 6")
}

func TestARecentCallerIsNotLockedOut(t *testing.T) {
	r := newRig(t)
	r.expect(here, second, "ok")
	r.now = r.now.Add(trustFor - time.Second)
	r.exhaust(here)
	r.guard = NewGuard(r.guard.throttle, "test", r.guard.tokens...) // as in a reload
	r.expect(here, second, "ok")
	r.expect(here, first, "429 6")
	r.expect(here, wrong, "429 6")
	r.now = r.now.Add(trustFor)
	r.exhaust(here)
	r.expect(here, second, "429 6")
}

func TestGuardsHaveTheirOwnAllowances(t *testing.T) {
	r := newRig(t)
	r.expect(here, first, "ok")
	r.exhaust(here)
	r.guard = NewGuard(r.guard.throttle, "test", token(t, second))
	r.expect(here, second, "ok")
	r.expect(here, first, unauthorized)
}

func TestAnIPv6NetworkIsOneAddress(t *testing.T) {
	r := newRig(t)
	r.exhaust("2001:db8::1")
	r.expect("2001:db8::2", wrong, "429 6")
	r.expect("2001:db8:0:1::1", wrong, unauthorized)
}

func TestGuessesSentAtOnceEachCount(t *testing.T) {
	r := newRig(t)
	var answered atomic.Int32
	var all sync.WaitGroup
	for range 20 * Allowance {
		all.Go(func() {
			if r.send(here, wrong) == unauthorized {
				answered.Add(1)
			}
		})
	}
	all.Wait()
	if answered.Load() != Allowance {
		t.Errorf("%d guesses were answered, want %d", answered.Load(), Allowance)
	}
}

func TestTheTrustedAreBounded(t *testing.T) {
	r := newRig(t)
	for i := range maxTrusted + 10 {
		r.now = r.now.Add(time.Second)
		r.expect(fmt.Sprintf("2001:db8:%x::1", i), first, "ok")
		r.expect(here, first, "ok")
	}
	if got := len(r.guard.throttle.trusted); got != maxTrusted {
		t.Errorf("%d callers are kept, want %d", got, maxTrusted)
	}
	r.exhaust(here)
	r.expect(here, first, "ok")
}
