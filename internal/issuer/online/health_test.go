package online_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestHealth(t *testing.T) {
	run(t, "a bad token is one outage", func(r *rig) {
		r.account.Token = r.srv.ProductToken("another")
		r.restart()
		start := time.Now()
		for i := range 3 {
			r.expect(verify.ErrUnavailable, r.srv.Add(license{}).Key)
			r.expect(verify.ErrUnknown, fmt.Sprint("made-up", i))
			pass(2 * time.Minute)
		}
		if h := r.src.Health(); r.logs.Len() != 1 || !h.Down || !h.Since.Equal(start) {
			r.Errorf("got %+v and the log %v", h, r.logs.All())
		}
	})
	runBoth(t, "each change is reported, though the log skips some", func(r *rig) {
		var changes []bool
		r.config.OnHealth = func(down bool) { changes = append(changes, down, r.src.Health().Down) }
		r.restart()
		if h := r.src.Health(); h != (online.Health{Issuer: r.config.Issuer.Name()}) {
			r.Errorf("at first: got %+v", h)
		}
		for range 2 {
			r.srv.SetFault(keygentest.ServerError)
			r.expect(verify.ErrUnavailable, r.srv.Add(license{}).Key)
			r.expect(verify.ErrUnavailable, r.srv.Add(license{}).Key)
			r.srv.SetFault(keygentest.Healthy)
			pass(10 * time.Second)
			r.customer()
		}
		if want := slices.Repeat([]bool{true, true, false, false}, 2); !slices.Equal(changes, want) || r.logs.Len() != 2 {
			r.Errorf("got changes %v and the log %v", changes, r.logs.All())
		}
		if h := r.src.Health(); h.Down || !h.Since.IsZero() || h.LastError == "" || !h.LastAnswer.Equal(time.Now()) {
			r.Errorf("at last: got %+v", h)
		}
	})
	run(t, "each call is observed", func(r *rig) {
		var results []string
		r.account.Token = r.srv.Token
		r.config.Observe = func(result string) { results = append(results, result) }
		r.restart()
		r.expect(nil, r.customer())
		r.srv.SetFault(keygentest.RateLimited)
		r.expect(verify.ErrUnavailable, "first")
		r.expect(verify.ErrUnavailable, "second")
		if want := []string{"ok", "ok", "error", "capped"}; !slices.Equal(results, want) {
			r.Errorf("got %v, want %v", results, want)
		}
	})
}
