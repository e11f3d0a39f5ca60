package api

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

const (
	order  = idempotencyHeader + ": order-1"
	signUp = `{"email":"ann@example.com","name":"Ann","labels":{"a":"1","b":"2"},"key_name":"Ann's laptop"}`
)

// attemptFor gives the lock and the set of an idempotency key.
func (g *rig) attemptFor(key string) *attempt {
	return g.api.newAttempt(&call{route: new(route), idempotencyKey: key, service: customers.Service{Handle: g.handle}})
}

func (g *rig) stored() []store.Item {
	return must(g.handle.Backend().Collection(collection).List(g.t.Context(), "", sets))
}

func (g *rig) put(key string, value []byte) {
	equal(g.t, "writing", store.Update(g.t.Context(), g.handle.Backend().Collection(collection), func(values [][]byte) error {
		values[0] = value
		return nil
	}, key), nil)
}

func TestARepeatGetsTheSameKey(t *testing.T) {
	g := newRig(t)
	k := g.send("POST /v1/licenses", signUp, order).replayed(false).key()
	respelled := ` {"key_name":"Ann\u0027s laptop", "labels":{"b":"2","a":"1"}, "name":"Ann", "email":"ann@example.com"}`
	equal(t, "the repeat", g.send("POST /manage/v1/licenses", respelled, order).replayed(true).key(), k)
	equal(t, "the licenses", g.send("GET /v1/licenses", "").ids(), k.LicenseID)
	equal(t, "another idempotency key gives the same license", g.create(signUp, order+"x") == k, false)
	plain := g.create(signUp)
	equal(t, "no idempotency key gives the same license", g.create(signUp) == plain, false)

	for i, line := range []string{"POST /v1/licenses/" + k.LicenseID + "/keys", "POST /v1/keys/" + k.KeyID + "/rotate"} {
		made := g.send(line, "", order+strconv.Itoa(i)).replayed(false).key()
		equal(t, line, g.send(line, "{}", order+strconv.Itoa(i)).replayed(true).key(), made)
		equal(t, "the keys", len(g.show(k.LicenseID).Keys), i+2)
	}
}

func TestAKeyServesOneRequest(t *testing.T) {
	g := newRig(t)
	a, b := g.create(signUp, order), g.create("")
	g.send("POST /v1/licenses", `{"name":"Bo"}`, order).fails(codeReused, "different request").replayed(false)
	g.send("POST /v1/licenses/"+a.LicenseID+"/revoke", "", order).fails(codeReused, "")
	g.send("POST /v1/licenses/"+a.LicenseID+"/suspend", "", order+"x").is(200)
	g.send("POST /v1/licenses/"+b.LicenseID+"/suspend", "", order+"x").fails(codeReused, "")
	g.send("DELETE /v1/keys/"+b.KeyID+"?after=7d", "", order+"y").is(200)
	g.send("DELETE /v1/keys/"+b.KeyID, "", order+"y").fails(codeReused, "")
	g.send("POST /v1/search", "", order).is(200).replayed(false)
	g.now = g.now.Add(rememberFor)
	g.send("POST /v1/licenses", `{"name":"Bo"}`, order).is(201).replayed(false)
}

func TestAFailedRequestDoesNotUseUpItsKey(t *testing.T) {
	g := newRig(t)
	g.send("POST /v1/licenses", `{"email":"ann"}`, order).fails(codeBadRequest, "email")
	g.send("POST /v1/licenses/later/suspend", "", order).fails(codeNotFound, "")
	g.create(`{"license_id":"later"}`)
	equal(t, "the state", g.send("POST /v1/licenses/later/suspend", "", order).replayed(false).details().State, record.Suspended)
}

func TestBadIdempotencyKeys(t *testing.T) {
	g := newRig(t)
	for _, key := range []string{"", "é", strings.Repeat("x", maxIdempotencyKey+1)} {
		g.send("POST /v1/licenses", "", idempotencyHeader+": "+key).fails(codeBadRequest, idempotencyHeader)
	}
	twice := request("POST /v1/licenses", nil, order)
	twice.Header.Add(idempotencyHeader, "another")
	g.serve(twice, "", nil).fails(codeBadRequest, "once")
}

func TestRacesHaveOneWinner(t *testing.T) {
	g := newRig(t)
	race := func(header string, body func(i int) string) map[string]int {
		var mu sync.Mutex
		var all sync.WaitGroup
		outcomes := map[string]int{}
		for i := range 10 {
			all.Go(func() {
				r := g.send("POST /v1/licenses", body(i), header)
				for r.failure().Code == codeInProgress { // on a very slow disk
					r = g.send("POST /v1/licenses", body(i), header)
				}
				mu.Lock()
				defer mu.Unlock()
				outcomes[fmt.Sprint(r.Code, r.Header().Values(replayedHeader))]++
			})
		}
		all.Wait()
		return outcomes
	}
	equal(t, "repeats", fmt.Sprint(race(order, func(int) string { return signUp })), "map[201 []:1 201 [true]:9]")
	equal(t, "different requests", fmt.Sprint(race(order+"x", func(i int) string { return fmt.Sprintf(`{"name":"%d"}`, i) })), "map[201 []:1 422 []:9]")
	equal(t, "the licenses", len(strings.Fields(g.send("GET /v1/licenses", "").ids())), 2)
}

func TestALateRepeatUndoesNothing(t *testing.T) {
	for _, c := range []struct{ first, firstBody, later, laterBody string }{
		{"POST LIC/suspend", `{"message":"unpaid"}`, "POST LIC/resume", ""},
		{"POST LIC/resume", "", "POST LIC/suspend", ""},
		{"POST LIC/revoke", "", "POST LIC/restore", ""},
		{"POST LIC/restore", "", "POST LIC/revoke", ""},
		{"POST LIC/forget", "", "PATCH LIC", `{"email":"bo@example.com"}`},
		{"PATCH LIC", `{"email":"bo@example.com"}`, "POST LIC/forget", ""},
		{"POST /v1/keys/KEYID/rotate", `{"after":"7d"}`, "DELETE /v1/keys/KEYID", ""},
		{"DELETE /v1/keys/KEYID?after=7d", "", "DELETE /v1/keys/KEYID", ""},
	} {
		g := newRig(t)
		k := g.create(signUp)
		fill := strings.NewReplacer("LIC", "/v1/licenses/"+k.LicenseID, "KEYID", k.KeyID).Replace
		status := g.send(fill(c.first), c.firstBody, order).replayed(false).Code
		g.send(fill(c.later), c.laterBody).is(200)
		want := g.send(fill("GET LIC"), "").Body.String()
		g.now = g.now.Add(rememberFor - time.Second)
		g.send(fill(c.first), c.firstBody, order).is(status).replayed(true)
		equal(t, "after a repeat of "+c.first, g.send(fill("GET LIC"), "").Body.String(), want)
	}
}

func TestAfterADayOnlyKeysAreNotMadeAgain(t *testing.T) {
	g := newRig(t)
	k := g.create(signUp, order)
	at := "POST /v1/licenses/" + k.LicenseID
	added := g.send(at+"/keys", `{"name":"Ann's phone"}`, order+"a").key()
	const importing = `{"key":"a-key-from-elsewhere","email":"bo@example.com"}`
	imported := g.create(importing, order+"i")
	g.send(at+"/suspend", "", order+"s").is(200)
	g.send(at+"/resume", "").is(200)
	g.send(at+"/forget", "").is(200)
	g.send("POST /v1/licenses/"+imported.LicenseID+"/forget", "").is(200)
	g.send("DELETE /v1/keys/"+added.KeyID, "").is(200)
	g.send("DELETE /v1/keys/"+imported.KeyID, "").is(200)
	want := g.send("GET /v1/licenses/"+k.LicenseID, "").Body.String()

	for range 2 {
		equal(t, "the repeat", g.send("POST /v1/licenses", signUp, order).replayed(true).key(), k)
		g.send(at+"/keys", `{"name":"Ann's phone"}`, order+"a").fails(codeKeyRevoked, "revoked")
		equal(t, "the license", g.send("GET /v1/licenses/"+k.LicenseID, "").Body.String(), want)
		d := g.show(g.create(importing, order+"i").LicenseID)
		equal(t, "the imported license", fmt.Sprint(d.ID, d.Email, len(d.Keys), d.Keys[0].State), fmt.Sprint(imported.LicenseID, "", 1, record.Revoked))
		g.now = g.now.Add(rememberFor)
	}
	equal(t, "a suspension after a day", g.send(at+"/suspend", "", order+"s").replayed(false).details().State, record.Suspended)
}

// A crash leaves the lock taken and the request not remembered, with or without its change.
func TestRepeatsAfterACrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t)
		k := g.create(signUp, order)
		g.put(g.stored()[0].Key, nil)
		for _, key := range []string{"order-1", "order-2"} {
			a := g.attemptFor(key)
			must(a.locks.TryLock(t.Context(), a.lock, lockFor))
		}
		equal(t, "a repeat of what was made", g.send("POST /v1/licenses", signUp, order).replayed(true).key(), k)

		const other = idempotencyHeader + ": order-2"
		equal(t, "Retry-After", g.send("POST /v1/licenses", "", other).fails(codeInProgress, "").Header().Get("Retry-After"), "1")
		time.Sleep(lockFor)
		g.send("POST /v1/licenses", "", other).is(201).replayed(false)
	})
}

func TestAGrantThatIsNotRememberedIsStillAddedOnce(t *testing.T) {
	g := newRig(t)
	line := "POST /v1/licenses/" + g.create("").LicenseID + "/credits"
	grant := func(headers ...string) customers.Credited {
		return decoded[customers.Credited](g.send(line, `{"units":5,"expires_at":"30d"}`, headers...).is(200))
	}
	first := grant(order)
	g.put(g.stored()[0].Key, nil)
	again := grant(order)
	equal(t, "the repeat", fmt.Sprint(again.Added, again.Credits, again.Ref), fmt.Sprint(false, 5, first.Ref))
	equal(t, "with another idempotency key", grant(order+"x").Credits, 10)
	equal(t, "with none", grant().Credits, 15)
	equal(t, "with none again", grant().Credits, 20)
}

func TestAFullSetRefusesOnlyNewRequests(t *testing.T) {
	g := newRig(t)
	k := g.create(signUp, order)
	full := g.attemptFor("order-1").done
	members := make([]string, setSize-1)
	for i := range members {
		members[i] = fmt.Sprintf(`"other-%d":%d`, i, g.now.Add(time.Hour).UnixMicro())
	}
	g.put(full.Key, []byte(strings.Replace(string(g.stored()[0].Value), "{", "{"+strings.Join(members, ",")+",", 1)))
	neighbor := 0
	for g.attemptFor(strconv.Itoa(neighbor)).done.Key != full.Key {
		neighbor++
	}
	header := idempotencyHeader + ": " + strconv.Itoa(neighbor)
	g.send("POST /v1/licenses", "", header).fails(codeUnavailable, "too many idempotency keys")
	equal(t, "the repeat", g.create(signUp, order), k)
	equal(t, "a revocation", g.send("POST /v1/licenses/"+k.LicenseID+"/revoke", "", header).details().State, record.Revoked)
	equal(t, "the set's size", len(must(full.Members(t.Context()))), setSize)
	g.now = g.now.Add(time.Hour)
	g.create("", header)
}

// A request that is repeated across an upgrade must find what the older release left.
func TestStoredFormat(t *testing.T) {
	g := newRig(t)
	g.now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	k := g.create(signUp, order)
	equal(t, "the license and its key", k.LicenseID+" "+k.KeyID, "a82ea560-7d69-4748-8a3d-6c8289e54e43 key_41bef0e2e3dd5b393369")
	equal(t, "what is stored", fmt.Sprintf("%q", g.stored()), `[{"597" "\x01{\"OHNmJd96bHAR4NpaSd7r0aokxpE3PdtbbjX0X0Ck\":1893542400000000}"}]`)

	g.put(g.stored()[0].Key, []byte("\x02{}"))
	g.send("POST /v1/licenses/"+k.LicenseID+"/suspend", "", order).fails(codeUnavailable, "a newer release")
	equal(t, "the state", g.show(k.LicenseID).State, record.Active)
}

func TestTheKeyDependsOnTheToken(t *testing.T) {
	a, b := newRig(t), newRig(t)
	config := Config{Hub: b.api.hub, Gates: b.api.gates, Token: token + "-2", Throttle: bearer.NewThrottle(time.Now), Log: b.api.log, Now: time.Now}
	b.api = must(New(config))
	equal(t, "the same key", a.create(signUp, order).Key == b.create(signUp, order, "Authorization: Bearer "+config.Token).Key, false)
}
