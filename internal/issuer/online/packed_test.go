package online

import (
	"fmt"
	"reflect"
	"runtime"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

func fullLicense() *verify.License {
	at := time.Date(2026, 3, 4, 5, 6, 7, 8000, time.UTC)
	return &verify.License{
		ID: "id", Aliases: []string{"alias"}, Source: "keygen", Product: "product", Entitlements: verify.NewEntitlements("api"),
		IssuedAt: at, ExpiresAt: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), ValidPastExpiry: true, Trial: true, MachineHash: &[32]byte{1},
		Keygen: &verify.KeygenDetails{Policy: "policy", Owner: "owner", Code: "VALID", Uses: 3, MaxUses: new(int64(9)), At: at.Add(time.Hour)},
		Limits: &verify.Limits{Quota: "1 day", Rate: "2 1s", Concurrency: "3", Budget: "4 month", Seats: "5"},
	}
}

func TestPackingLosesNothing(t *testing.T) {
	full := fullLicense()
	for _, v := range []reflect.Value{reflect.ValueOf(*full), reflect.ValueOf(*full.Keygen), reflect.ValueOf(*full.Limits)} {
		for field, value := range v.Fields() {
			if value.IsZero() {
				t.Errorf("%s is new: pack it, and set it in this test", field.Name)
			}
		}
	}
	for _, lic := range []*verify.License{
		full, nil, {}, {Limits: &verify.Limits{}}, {Keygen: &verify.KeygenDetails{}}, {Keygen: &verify.KeygenDetails{MaxUses: new(int64(0))}},
	} {
		p := pack(lic)
		if got := p.unpack(fullLicense()); !reflect.DeepEqual(got, lic) {
			t.Errorf("packed %+v, and got %+v", lic, got)
		}
	}
}

func TestAPackedLicenseExpiresLikeAWholeOne(t *testing.T) {
	end := time.Date(2026, 3, 4, 5, 6, 7, 0, time.UTC)
	for _, lic := range []*verify.License{{}, {ExpiresAt: end}, {ExpiresAt: end, ValidPastExpiry: true}} {
		for _, now := range []time.Time{end.Add(-1), end, end.Add(1)} {
			if p := pack(lic); p.holds(now) == lic.Expired(now) {
				t.Errorf("%+v at %s: holds is %t", lic, now, p.holds(now))
			}
		}
	}
	if new(packed).holds(end) {
		t.Error("no license holds")
	}
}

func TestSizeIsNearWhatStatesTake(t *testing.T) {
	live := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the first leaves unused shared values to cleanups
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	var kept [][]*state // so that no case is freed during the next
	for name, own := range map[string]func(*verify.License){
		"nothing":        func(*verify.License) {},
		"an entitlement": func(lic *verify.License) { lic.Entitlements = verify.NewEntitlements("api", lic.ID) },
		"a limit":        func(lic *verify.License) { lic.Limits = &verify.Limits{Quota: lic.ID[30:] + " month"} },
	} {
		states, counted := make([]*state, 10_000), int64(0)
		before := live()
		for i := range states {
			lic := &verify.License{ID: fmt.Sprintf("%036d", i), Source: "keygen", Entitlements: verify.NewEntitlements("api"), Keygen: &verify.KeygenDetails{}}
			own(lic)
			states[i] = new(Source).newState(&Answer{License: lic}, time.Time{})
			counted += states[i].Size()
		}
		if taken := live() - before; taken > counted*5/4 || taken < counted*3/4 {
			t.Errorf("with %s of its own, a license counts %d bytes and takes %d", name, counted/10_000, taken/10_000)
		}
		kept = append(kept, states)
	}
	runtime.KeepAlive(kept)
}
