package record

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"hash/crc32"
	"os"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A fixture is one license with every field set, as a format stores it. None is ever remade.
type fixture struct {
	// Record and Activity follow the format's byte. The others are in hex.
	Record, Activity        json.RawMessage
	Cursor, Summary, Shared string
}

func TestFormat1(t *testing.T) {
	var f fixture
	check(t, json.Unmarshal(must(os.ReadFile("testdata/format1.json")), &f))
	stored := append([]byte{1}, must(json.Marshal(f.Record))...)
	r := must(decodeJSON[Record](stored))
	check(t, r.Check())
	same(t, "the record, stored again", string(r.encode()), string(stored))
	same(t, "the id of its key", r.Keys[0].ID, KeyID(cache.Sum("the key")))

	activity := append([]byte{1}, must(json.Marshal(f.Activity))...)
	same(t, "the activity, stored again", string(encodeJSON(must(decodeJSON[Activity](activity)))), string(activity))

	var summary Summary
	check(t, summary.decode(must(hex.DecodeString(f.Cursor)), must(hex.DecodeString(f.Summary))))
	same(t, "the summary", summary, r.Summary())

	shared := openShared(store.NewSealer([]byte("a new secret"), []byte("the secret")), r.ID, must(hex.DecodeString(f.Shared)))
	same(t, "the fleet's copy", string(shared.plain), string(stored))
}

func TestNewerFormatIsRefusedAndKept(t *testing.T) {
	newer := []byte("\x03 as a later release has it")
	inFleet := binary.BigEndian.AppendUint32(newer, crc32.ChecksumIEEE(newer))
	n, shared := newNode(t), openDB(t)
	must(n.config.Local.CompareAndSwap(t.Context(), store.Swap{Key: "id/lic", New: newer}))
	fails(t, "a request", n.viewError("lic"), ErrNewer)
	fails(t, "a change", n.update(creation("lic", "key")), ErrNewer)
	fails(t, "a summary", new(Summary).decode([]byte(strings.Repeat("x", 20)), newer), ErrNewer)

	must(shared.Collection(Collection).CompareAndSwap(t.Context(), store.Swap{Key: "id/lic", New: inFleet}))
	n = newNode(t).join(newLink(shared, "secret"))
	fails(t, "a request in a fleet", n.viewError("lic"), ErrNewer)
	fails(t, "a change in a fleet", n.update(creation("lic", "key")), ErrNewer)
}
