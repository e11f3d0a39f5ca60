package notify

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

func TestRetriesKeepTheIDAndFollowTheSchedule(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, start := failing(errDown), time.Now()
		n := startNode(t, nil, in)
		n.Queue(created("a"))
		pass(time.Hour)
		same(t, "the status", n.status(), state.OutboxStatus{Endpoint: "test", Waiting: 1, Limit: Limit, Oldest: start.UTC(), LastError: "it is down"})
		pass(maxAge)
		attempts := in.all()
		same(t, "attempts", len(attempts), 10)
		same(t, "the first", attempts[0].at, start)
		for i, a := range attempts[1:] {
			same(t, "the id", a.ID, attempts[0].ID)
			if delay := a.at.Sub(attempts[i].at); delay < retryDelays[i]-time.Microsecond || delay > retryDelays[i]*11/10 {
				t.Errorf("retry %d came after %v, want %v", i+1, delay, retryDelays[i])
			}
		}
		same(t, "waiting and dropped", [2]int{n.status().Waiting, n.status().Dropped}, [2]int{0, 1})
		same(t, "lines in the log", [2]int{n.logged("not delivered"), n.logged("given up")}, [2]int{1, 1})
	})
}

func TestDeadEndpointCostsLittleAndHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dead, live := failing(errDown), new(inbox)
		n := startNode(t, nil, dead)
		n.endpoints = append(n.endpoints, Endpoint{ID: "0b", Sender: live})
		n.reload()
		n.Queue(manyCreated(1200)...)
		same(t, "delivered elsewhere", len(live.delivered()), 1200)
		pass(10 * time.Minute)
		same(t, "attempts: six with doubling pauses, and then one a minute", len(dead.all()), 15)
		dead.answerWith(nil)
		pass(maxPause)
		same(t, "delivered once it is back", len(dead.delivered()), 1200)
		same(t, "the last error", n.status().LastError, "")
	})
}

func TestWaitingCostsNextToNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := startNode(t, nil, failing(&Failure{Wait: 5 * time.Hour}))
		n.Queue(manyCreated(1000)...)
		pass(2 * time.Minute)
		read, writes := n.own.read.Load(), n.own.writes.Load()
		pass(30 * time.Minute)
		same(t, "items read for each poll", (n.own.read.Load()-read)/int64(30*time.Minute/pollEvery), 5)
		same(t, "writes", n.own.writes.Load(), writes)
	})
}

func TestEndpointCanAskForAPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, in := newStore(t), failing(&Failure{Wait: time.Hour})
		a, b := startNode(t, shared, in), startNode(t, shared, in)
		a.Queue(created("a"))
		synctest.Wait()
		in.answerWith(nil)
		b.Queue(created("b"))
		pass(time.Hour - time.Second)
		same(t, "attempts within the pause, by either node", len(in.all()), 1)
		pass(time.Second)
		same(t, "after it", len(in.delivered()), 2)
	})
}

func TestGoneEndpointWaitsForAReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := failing(&Failure{Reason: "gone", Gone: true})
		n := startNode(t, nil, in)
		n.Queue(created("a"), created("a"))
		pass(24 * time.Hour)
		same(t, "attempts", len(in.all()), 1)
		same(t, "disabled", n.status().Disabled, true)
		in.answerWith(nil)
		n.reload()
		same(t, "after a reload", in.delivered(), []string{"a", "a"})
		same(t, "the first comes first", in.all()[1].ID, in.all()[0].ID)
	})
}

func TestMessagesThatFailHoldUpNoOthers(t *testing.T) {
	for name, c := range map[string]struct {
		err    error
		bad    int
		within time.Duration
	}{"rejected": {&Failure{Rejected: true}, 300, 0}, "failed": {errDown, 1, time.Second}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				in := &inbox{answer: func(_ context.Context, m Message) error {
					if m.LicenseID() == "good" {
						return nil
					}
					return c.err
				}}
				startNode(t, nil, in).Queue(append(manyCreated(c.bad), created("good"))...)
				pass(c.within)
				same(t, "delivered", in.delivered(), []string{"good"})
			})
		})
	}
}

func TestALicensesEventsKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := &inbox{answer: func(_ context.Context, m Message) error {
			time.Sleep(time.Duration(len(m.Type)) * 10 * time.Millisecond)
			return nil
		}}
		want, events := []string{state.QuotaWarning, state.Revoked, state.Restored, state.Changed}, []state.Event{}
		for _, name := range want {
			events = append(append(events, manyCreated(40)...), testEvent{name: name, id: "one"})
		}
		startNode(t, nil, in).Queue(events...)
		pass(time.Minute)
		var got []string
		for _, a := range in.all() {
			if a.LicenseID() == "one" {
				got = append(got, a.Type)
			}
		}
		same(t, "the order", got, want)
		same(t, "delivered", len(in.delivered()), len(events))
	})
}

func TestSlowEndpoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := &inbox{answer: func(ctx context.Context, _ Message) error {
			<-ctx.Done()
			return ctx.Err()
		}}
		n, start := startNode(t, nil, in), time.Now()
		n.Queue(created("a"))
		pass(attemptTimeout)
		same(t, "attempts that have timed out", len(in.all()), 1)
		pass(6 * time.Second)
		in.answerWith(nil)
		n.reload()
		same(t, "the wait for an attempt in flight", time.Since(start), attemptTimeout+6*time.Second+stopGrace)
		same(t, "after the reload", in.delivered(), []string{"a"})
	})
}

func TestFleetQueuesAMarkedEventOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, in := newStore(t), new(inbox)
		a, b := startNode(t, shared, in), startNode(t, shared, in)
		e := testEvent{state.Revoked, "a", store.Mark{Key: "a", Until: time.Now().Add(time.Hour)}}
		a.Queue(e)
		pass(time.Minute)
		b.Queue(e)
		pass(time.Hour)
		b.Queue(e)
		same(t, "delivered", in.delivered(), []string{"a"})
	})
}

func TestStoresThatFail(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, in := newStore(t), new(inbox)
		a, b := startNode(t, shared, in), startNode(t, shared, in)
		shared.down.Store(true)
		e := testEvent{state.Revoked, "a", store.Mark{Key: "a", Until: time.Now().Add(time.Hour)}}
		a.Queue(e)
		b.Queue(e)
		same(t, "without the fleet's store", in.delivered(), []string{"a", "a"})
		same(t, "the id from each node", in.all()[0].ID, in.all()[1].ID)

		a.own.down.Store(true)
		same(t, "a caller that tries again is told", errors.Is(a.TryQueue(created("b")), errDown), true)
		a.Queue(created("b"), created("c"))
		same(t, "dropped", a.status().Dropped, 2)
		same(t, "logged", a.logged("no store takes them"), 1)
	})
}

func TestDeliveryIsNotRepeatedWhileItsOutcomeCannotBeStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared := newStore(t)
		in := &inbox{answer: func(context.Context, Message) error {
			shared.down.Store(true)
			return nil
		}}
		n := startNode(t, shared, in)
		n.Queue(created("a"))
		pass(10 * lease)
		shared.down.Store(false)
		pass(10 * lease)
		same(t, "delivered", in.delivered(), []string{"a"})
		same(t, "waiting", n.status().Waiting, 0)
	})
}

func TestFullOutboxDropsAndCounts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := startNode(t, nil, failing(&Failure{Gone: true}))
		head := append([]byte{1}, toJSON(map[string]int{"added": Limit - 2})...)
		must(n.own.Collection(Collection).CompareAndSwap(t.Context(), store.Swap{Key: "head/" + endpointID, New: head}))
		n.Queue(manyCreated(5)...)
		n.Queue(created("a"))
		same(t, "waiting and dropped", [2]int{n.status().Waiting, n.status().Dropped}, [2]int{Limit, 4})
		same(t, "logged", n.logged("outbox is full"), 1)
	})
}

func TestOnlyTheGatewaysOwnMessagesAreSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := new(inbox)
		n := startNode(t, nil, in)
		plain := newDraft(created("a"), time.Now()).plain
		changed := n.sealer.Seal(sealName(endpointID), plain)
		changed[len(changed)-1]++
		for _, body := range [][]byte{
			plain, changed, nil,
			n.sealer.Seal(sealName("0b"), plain),
			store.NewSealer([]byte("another"), nil).Seal(sealName(endpointID), plain),
			n.sealer.Seal(sealName(endpointID), newDraft(created("a"), time.Now().Add(-maxAge-time.Second)).plain),
		} {
			must(outbox(n.own, endpointID).Add(t.Context(), store.Message{Body: body}))
		}
		n.Queue(created("own"))
		pass(maxAge)
		same(t, "delivered", in.delivered(), []string{"own"})
		same(t, "dropped", n.status().Dropped, 6)
	})
}

func TestMessagesOutlastAChangeOfTheGatewaysSecret(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := failing(errDown)
		n := startNode(t, nil, in)
		n.Queue(created("a"))
		n.stop()
		in.answerWith(nil)
		n.sealer = store.NewSealer([]byte("new"), nil)
		n.reload()
		same(t, "the status names the cure", strings.Contains(n.status().LastError, "previous_secret"), true)
		n.stop()
		n.sealer = store.NewSealer([]byte("new"), []byte("secret"))
		n.reload()
		same(t, "delivered", in.delivered(), []string{"a"})
	})
}

func TestRemovedEndpoint(t *testing.T) {
	for away, want := range map[time.Duration][]string{maxAge - time.Hour: {"a"}, maxAge + 2*time.Hour: nil} {
		synctest.Test(t, func(t *testing.T) {
			in := failing(errDown)
			n := startNode(t, nil, in)
			n.Queue(created("a"))
			endpoints := n.endpoints
			n.endpoints = nil
			n.reload()
			pass(away)
			same(t, "given up", n.logged("given up"), 1-len(want))
			in.answerWith(nil)
			n.endpoints = endpoints
			n.reload()
			same(t, "delivered when it is back", in.delivered(), want)
		})
	}
}

// The fixture has one message for endpointID, sealed with "secret" at the time at which a bubble starts.
func TestFormat1(t *testing.T) {
	var items []store.Item
	if err := json.Unmarshal(must(os.ReadFile("testdata/format1.json")), &items); err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		in := new(inbox)
		n := startNode(t, nil, in)
		for _, item := range items {
			must(n.own.Collection(Collection).CompareAndSwap(t.Context(), store.Swap{Key: item.Key, New: item.Value}))
		}
		n.Queue(testEvent{state.Revoked, "a", store.Mark{Key: "fixture", Until: time.Now().Add(time.Hour)}})
		attempts := in.all()
		same(t, "attempts, since the mark holds", len(attempts), 1)
		same(t, "the message", string(toJSON(attempts[0].Message)), `{"id":"msg_f16d05ec6b29248d2c61adb1e9263f78","type":"license_revoked","timestamp":"2000-01-01T00:00:00Z",`+
			`"data":{"email":"a@example.com","entitlements":[],"expires_at":null,"labels":null,"license_id":"a","name":"","plan":"","product":"","state":""}}`)

		newer := slices.Concat([]byte{format + 1}, []byte("{}"))
		must(outbox(n.own, endpointID).Add(t.Context(), store.Message{Body: n.sealer.Seal(sealName(endpointID), newer)}))
		pass(time.Hour)
		same(t, "a newer message waits", n.status().Waiting, 1)
		same(t, "the status says why", strings.Contains(n.status().LastError, "(format 2; this one reads 1); upgrade Tollgate"), true)
	})
}

func TestAnInternalEventGoesOnlyToAnEndpointThatListsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		public, internal := new(inbox), new(inbox)
		n := startNode(t, nil, public)
		n.endpoints = append(n.endpoints, Endpoint{ID: "02", Events: []string{state.Purchased}, Sender: internal})
		n.reload()
		n.Queue(created("a"), testEvent{name: state.Purchased, id: "b"})
		same(t, "with no list", public.delivered(), []string{"a"})
		same(t, "with a list", internal.delivered(), []string{"b"})
	})
}

func TestASenderCanEndAMessage(t *testing.T) {
	for cause, dropped := range map[error]int{ErrObsolete: 0, &Failure{Reason: "no such user", Rejected: true, Permanent: true}: 2} {
		synctest.Test(t, func(t *testing.T) {
			in := failing(cause)
			n := startNode(t, nil, in)
			n.Queue(manyCreated(2)...)
			same(t, "attempts at once", len(in.all()), 2)
			same(t, "waiting and dropped", []int{n.status().Waiting, n.status().Dropped}, []int{0, dropped})
		})
	}
}
