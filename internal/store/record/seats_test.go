package record

import (
	"encoding/json"
	"os"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestWhoseSeatsHold(t *testing.T) {
	inKey := func(codes ...string) *verify.License {
		return &verify.License{ID: "lic", Source: "keysat", Entitlements: verify.NewEntitlements(codes...)}
	}
	inMetadata := &verify.License{ID: "lic", Source: "keygen", Limits: &verify.Limits{Seats: "7"}}
	pro := &[]string{"pro"}
	for name, c := range map[string]struct {
		issued *verify.License
		own    Record
		want   string
	}{
		"none":                            {inKey("basic"), Record{Entitlements: pro}, ""},
		"the key's":                       {inKey("seats=5"), Record{Quota: "1 day"}, "5"},
		"the key's, on another plan":      {inKey("basic", "seats=5"), Record{Entitlements: pro}, "5"},
		"the key's, with no entitlements": {inKey("seats=0"), Record{Entitlements: &[]string{}}, "0"},
		"the key's, which is no number":   {inKey("seats=few"), Record{Entitlements: pro}, "unreadable"},
		"the issuer's, beside a quota":    {inMetadata, Record{Quota: "1 day"}, "7"},
		"the issuer's, on another plan":   {inMetadata, Record{Entitlements: pro}, "7"},
		"the record's":                    {inKey("seats=5"), Record{Seats: "9", Entitlements: &[]string{"seats=2"}}, "9"},
		"the record's, which lifts them":  {inKey("seats=5"), Record{Seats: "unlimited"}, "unlimited"},
		"the record's entitlement":        {inMetadata, Record{Entitlements: &[]string{"seats=9"}}, "9"},
	} {
		n := newNode(t)
		check(t, n.update(edit("lic", func(r *Record) {
			r.Issued, r.Entitlements, r.Quota, r.Seats = IssuedAs(c.issued), c.own.Entitlements, c.own.Quota, c.own.Seats
		})))
		same(t, name+", for a request", SeatsOf(n.view(new(Slot), c.issued, cache.Digest{}).License), c.want)
		r := n.stored("lic")
		same(t, name+", from the record alone", SeatsOf(r.License()), c.want)
		r.MoveToRegistry("demo", time.Now())
		check(t, r.Check())
		if c.want != "unreadable" {
			r.Entitlements = pro
			same(t, name+", in the registry", SeatsOf(r.License()), c.want)
		}
	}
}

func TestFormat2(t *testing.T) {
	stored := append([]byte{2}, must(json.Marshal(json.RawMessage(must(os.ReadFile("testdata/format2.json")))))...)
	r := must(decodeJSON[Record](stored))
	check(t, r.Check())
	same(t, "the record, stored again", string(r.encode()), string(stored))
	same(t, "its seats", SeatsOf(r.License()), "25")
	r.Seats = ""
	same(t, "the issuer's seats", SeatsOf(r.License()), "10")
	same(t, "the format once they are unset", r.encode()[0], 2)
	delete(r.Stamps, Seats)
	same(t, "the format if they were never set", r.encode()[0], 1)
}

func TestIssuersSeatsYieldToACopyWithoutThem(t *testing.T) {
	with := &Record{ID: "lic", Issued: &Issued{Source: "keygen", MaxUses: new(int64(1)), Refusal: Expired, Seats: "5"}}
	without := &Record{ID: "lic", Issued: new(*with.Issued)}
	without.Issued.Seats = ""
	same(t, "the merge", merge(with, without).Issued, without.Issued)
}

func TestSeatsWaitForOlderNodes(t *testing.T) {
	shared := openDB(t)
	l := newLink(shared, "secret")
	a, b := newNode(t).join(l), newNode(t).join(newLink(shared, "secret"))
	setSeats := edit("lic", func(r *Record) { r.Seats = "5" })
	l.withoutSeats.Store(1)
	fails(t, "setting seats", a.update(setSeats), errOlderNodes)
	_, err := a.Import(t.Context(), "test", []*Record{{ID: "lic", Created: time.Now(), Seats: "5"}})
	fails(t, "importing them", err, ErrRefused)
	check(t, a.update(edit("lic", func(r *Record) { r.Quota = "1 day" })))

	l.withoutSeats.Store(0)
	check(t, a.update(setSeats))
	eventually(t, "the other node has them", func() bool { r := b.stored("lic"); return r != nil && r.Seats == "5" })
	same(t, "the format of the fleet's copy", must(shared.Collection(Collection).Get(t.Context(), "id/lic"))[0], 2)
}
