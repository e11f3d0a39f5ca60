package state

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func prepare(t *testing.T, dir string) (*Hub, *Change) {
	t.Helper()
	hub, err := Acquire(dir)
	check(t, err)
	change, err := hub.Prepare(&Settings{CacheSize: 1 << 20, Log: zap.NewNop()})
	check(t, err)
	return hub, change
}

func TestThereIsNoHandleBeforeApplyOrAfterRelease(t *testing.T) {
	hub, change := prepare(t, t.TempDir())
	noWait, cancel := context.WithCancel(t.Context())
	cancel()
	if handle, ok := hub.Enter(noWait); ok || handle != nil {
		t.Fatal("entered a hub whose settings are not in effect")
	}
	change.Apply()
	handle, ok := hub.Enter(noWait)
	if !ok || len(handle.Secret()) == 0 {
		t.Fatal("a running hub gave no usable handle")
	}
	handle.Leave()
	check(t, hub.Release())
	if _, ok := hub.Enter(noWait); ok {
		t.Error("entered a closed hub")
	}
}

func TestAHubStaysOpenForItsLastRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		hub, change := prepare(t, dir)
		change.Apply()
		handle, _ := hub.Enter(t.Context())
		check(t, hub.Release())
		time.Sleep(time.Second)
		if _, err := bolt.Open(dir); !errors.Is(err, bolt.ErrLocked) {
			t.Fatalf("with a request in flight, opening the store gave %v", err)
		}
		again, _ := prepare(t, dir)
		if again != hub {
			t.Error("a new configuration did not take over the open hub")
		}
		check(t, again.Release())
		handle.Leave()
		time.Sleep(time.Second)
		db, err := bolt.Open(dir)
		check(t, err)
		check(t, db.Close())
	})
}

func TestPool(t *testing.T) {
	var p pool[string, int]
	made, retired := 0, 0
	create := func() int { made++; return made }
	retire := func(int) bool { retired++; return true }
	keep := func(int) bool { return false }
	want := func(what string, got, want int) {
		t.Helper()
		if got != want {
			t.Fatalf("%s: got %d, want %d", what, got, want)
		}
	}
	if _, err := p.tryAcquire("a", func() (int, error) { return 0, errors.ErrUnsupported }); err == nil {
		t.Fatal("the error is lost")
	}
	want("the first user", p.acquire("a", create), 1)
	want("the second user", p.acquire("a", create), 1)
	want("another key", p.acquire("b", create), 2)
	p.release("a", retire)
	p.evict("a", retire)
	want("retired while in use", retired, 0)
	p.release("a", keep)
	want("a value that was kept", p.acquire("a", create), 1)
	p.release("a", keep)
	if !p.evict("a", keep) || p.evict("a", retire) || p.evict("a", retire) {
		t.Fatal("evict must report that it is waiting only until the value is retired")
	}
	want("retired", retired, 1)
	want("after its retirement", p.acquire("a", create), 3)
}
