//go:build soak && unix

package integration

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const (
	soakAmpleQuota = 100_000_000
	soakDearCost   = 25
	soakRateWindow = 10 * time.Second
	soakSlowness   = 400 * time.Millisecond
	// soakKeyMark starts each key whose text the soak can choose.
	soakKeyMark = "SOAK-KEY-"
)

// A soakAction is a kind of request, and what comes of it if it is admitted.
type soakAction struct {
	path   string
	cost   int64
	status int
	// The client hangs up at a random time within stay. That counts from the
	// answer for a stream, from the sending if it is hasty, and otherwise from
	// the request's arrival at the upstream.
	stay          time.Duration
	stream, hasty bool
}

var (
	soakPlain   = &soakAction{path: "/", cost: 1, status: http.StatusOK}
	soakDear    = &soakAction{path: "/dear", cost: soakDearCost, status: http.StatusOK}
	soakGratis  = &soakAction{path: "/gratis", status: http.StatusOK}
	soakSlow    = &soakAction{path: "/slow", cost: 1, status: http.StatusOK}
	soakMissing = &soakAction{path: "/status/404", cost: 1, status: http.StatusNotFound}
	soakFailing = &soakAction{path: "/status/500", cost: 1, status: http.StatusInternalServerError}
	soakDropped = &soakAction{path: "/drop", cost: 1, status: http.StatusBadGateway}
	soakBroken  = &soakAction{path: "/break", cost: 1, status: http.StatusOK}
	soakClosed  = &soakAction{path: "/closed", cost: 1}
	soakHangUp  = &soakAction{path: "/hold", cost: 1, stay: 300 * time.Millisecond}
	soakHasty   = &soakAction{path: "/", cost: 1, status: http.StatusOK, stay: 2 * time.Millisecond, hasty: true}
	soakEvents  = &soakAction{path: "/events", cost: 1, status: http.StatusOK, stay: 4 * time.Second, stream: true}
	soakSocket  = &soakAction{path: "/socket", cost: 1, status: http.StatusSwitchingProtocols, stay: 4 * time.Second, stream: true}

	soakMix = slices.Concat(
		slices.Repeat([]*soakAction{soakPlain}, 50), slices.Repeat([]*soakAction{soakDear}, 15),
		slices.Repeat([]*soakAction{soakGratis, soakSlow, soakMissing, soakFailing}, 6),
		slices.Repeat([]*soakAction{soakClosed, soakHangUp, soakEvents, soakSocket}, 2), []*soakAction{soakDropped, soakBroken},
	)
)

// A soakRole is a way to use a license. Its name is its plan. A limit of 0 is none.
type soakRole struct {
	name                     string
	quota, rate, concurrency int64
	perSecond                float64
	actions                  []*soakAction
	// life is how long a customer keeps a license before it takes a new one, or 0 for ever.
	life      time.Duration
	revocable bool
}

func (r *soakRole) isLimited() bool { return r.quota+r.rate+r.concurrency > 0 }

var (
	soakRoles = []*soakRole{
		{name: "regular", quota: soakAmpleQuota, perSecond: 4, actions: soakMix},
		{name: "passing", quota: soakAmpleQuota, perSecond: 2, actions: soakMix, life: 10 * time.Second},
		{name: "unlimited", perSecond: 2, actions: soakMix},
		{name: "capped", quota: 1000, perSecond: 10, actions: soakMix, life: 30 * time.Second},
		{name: "trial", quota: 150, perSecond: 3, actions: soakMix, life: 20 * time.Second}, // too small for blocks
		{name: "paced", rate: 50, perSecond: 7, actions: soakMix, life: time.Minute},
		{name: "narrow", concurrency: 2, perSecond: 4, actions: []*soakAction{soakSlow, soakSlow, soakSlow, soakHangUp, soakFailing, soakBroken}, life: time.Minute},
		{name: "revocable", perSecond: 3, actions: []*soakAction{soakPlain, soakDear, soakEvents, soakSocket}, revocable: true},
		{name: "hasty", quota: soakAmpleQuota, perSecond: 1, actions: []*soakAction{soakHasty}},
	}
	soakStranger = &soakRole{name: "stranger", perSecond: 3, actions: soakMix}
)

func soakPlans() (text string) {
	limit := func(kind string, n int64, per string) string {
		if n == 0 {
			return kind + " unlimited\n"
		}
		return fmt.Sprintln(kind, n, per)
	}
	for _, r := range soakRoles {
		if r.quota != soakAmpleQuota {
			text += "plan " + r.name + " {\n" + limit("quota", r.quota, "total") + limit("rate", r.rate, soakRateWindow.String()) + limit("concurrency", r.concurrency, "") + "}\n"
		}
	}
	return text
}

type soakIssuer string

const (
	soakLIC1    soakIssuer = "LIC1"
	soakKeygen  soakIssuer = "Keygen"
	soakBiscuit soakIssuer = "Biscuit"
)

// A soakLicense has all that happened to one license. A stranger's has no id.
type soakLicense struct {
	license
	issuer  soakIssuer
	role    *soakRole
	site    *soakSite
	calls   []*soakCall
	changes []soakChange
}

func (l *soakLicense) String() string {
	return fmt.Sprintf("%s %s license %s", l.role.name, l.issuer, l.id)
}

// A soakCustomer sends requests at random times, without waiting for answers.
type soakCustomer struct {
	*soakLicense
	random  *rand.Rand
	renewAt time.Duration
}

func (s *soak) addCustomers(site *soakSite) {
	for _, role := range append(slices.Clone(soakRoles), soakStranger) {
		for _, issuer := range []soakIssuer{soakLIC1, soakKeygen, soakBiscuit} {
			site.customers = append(site.customers, &soakCustomer{
				soakLicense: s.newLicense(site, role, issuer), random: rand.New(rand.NewPCG(*soakSeed, s.random.Uint64())),
				renewAt: soakBetween(s.random, role.life/2, role.life),
			})
		}
	}
}

func (s *soak) newLicense(site *soakSite, role *soakRole, issuer soakIssuer) *soakLicense {
	l := &soakLicense{issuer: issuer, role: role, site: site}
	signer, plan := issuerKey, []string{role.name}
	if role == soakStranger {
		signer = ed25519.NewKeyFromSeed([]byte("an issuer that no gateway knows."))
	}
	switch {
	case issuer == soakLIC1:
		l.license = issueWith(signer, keysat.Terms{Entitlements: plan})
	case issuer == soakBiscuit:
		l.key = must(capability.Mint(signer, capability.Grant{Entitlements: plan}))
		l.id = blockIDs(l.key)[0]
	case role != soakStranger:
		added := s.keygen.Add(keygentest.License{Key: soakKeyMark + uuid.NewString(), Entitlements: plan})
		l.license = license{added.ID, added.Key}
	}
	if role == soakStranger {
		l.id = ""
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	site.licenses = append(site.licenses, l)
	return l
}

// sendTraffic goes on until stop, which returns once every request has ended.
func (s *soak) sendTraffic() (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var clients sync.WaitGroup
	for _, site := range s.sites {
		for _, c := range site.customers {
			clients.Go(func() {
				for {
					select {
					case <-ctx.Done():
						return
					case <-time.After(time.Duration(c.random.ExpFloat64() / c.role.perSecond * float64(time.Second))):
						call := s.nextCall(c)
						clients.Go(func() { s.send(call) })
					}
				}
			})
		}
	}
	return func() { cancel(); clients.Wait() }
}

func (s *soak) nextCall(c *soakCustomer) *soakCall {
	if c.role.life > 0 && s.now() > c.renewAt {
		c.soakLicense, c.renewAt = s.newLicense(c.site, c.role, c.issuer), s.now()+c.role.life
	}
	call := &soakCall{
		license: c.soakLicense, key: c.key, node: soakPick(c.random, c.site.nodes), action: soakPick(c.random, c.role.actions),
		arrived: make(chan struct{}),
	}
	call.stay = soakBetween(c.random, 0, call.action.stay)
	if c.key == "" && c.random.IntN(10) > 0 { // the rest have no key at all
		call.key = fmt.Sprint(soakKeyMark, c.random.Uint64())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	call.number = len(s.calls)
	s.calls, c.calls = append(s.calls, call), append(c.calls, call)
	return call
}
