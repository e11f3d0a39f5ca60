package gate

import (
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// TakeOver is for a request that one of the gateway's own pages answers. It makes
// r free of charge, and returns the key that r carries, or "".
func (g *Gate) TakeOver(w http.ResponseWriter, r *http.Request, s *RequestState) (key string, err error) {
	key, err = g.takeKey(r, s)
	g.pass(s, Public)
	s.charges.Cancel()
	denial.SkipBody(w, r)
	return key, err
}

// DecideUsage says whether key may read its license's usage, as the usage endpoint
// would. It follows [Gate.TakeOver].
func (g *Gate) DecideUsage(r *http.Request, hub *state.Handle, s *RequestState, key string) *denial.Denial {
	variants, err := route.Variants(r.URL)
	if err != nil {
		return unmatchable(err)
	}
	in := Input{Key: key, Fingerprint: s.taken.Fingerprint, Request: r, PathVariants: variants, Internal: true}
	return g.Decide(r.Context(), hub, s, &in).Denial
}
