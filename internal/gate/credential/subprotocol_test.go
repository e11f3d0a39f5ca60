package credential

import (
	"errors"
	"strings"
	"testing"
)

func TestSubprotocol(t *testing.T) {
	const (
		keygen = "C1B6DE-39A6E3-DE1529-8559A0-4AF593-V3"
		names  = "graphql-transport-ws, actioncable-v1-ext-json, AMQPWSB10, v4.channel.k8s.io, MBLWS.huawei.com"
	)
	for _, c := range []struct {
		offers, key, left, sole string
		err                     error
	}{
		{offers: "CHAT_PROTOCOL_VERSION_2, tg_P61iEWInIgtkAjpecGynZqpW5q3xAwIN23iVvC", key: "tg_P61iEWInIgtkAjpecGynZqpW5q3xAwIN23iVvC", left: "CHAT_PROTOCOL_VERSION_2"},
		{offers: "chat, LIC1-A-B", key: "LIC1-A-B", left: "chat"},
		{offers: "lic1-a-b,chat,v2", key: "lic1-a-b", left: "chat, v2"},
		{offers: "chat\n" + keygen + "\nv2", key: keygen, left: "chat, v2"},
		{offers: "chat, key%2FeyJ9.c2ln%3D", key: "key/eyJ9.c2ln=", left: "chat"},
		{offers: "chat, En0KEwoEMTIzNBgDIgkKBwgKEgMYgAg%3D", key: "En0KEwoEMTIzNBgDIgkKBwgKEgMYgAg=", left: "chat"},
		{offers: "license.short, " + keygen, key: "short", left: keygen},
		{offers: "license.a%20b", key: "a b", sole: "license.a%20b"},
		{offers: keygen + ", " + keygen, key: keygen, sole: keygen},
		{offers: names, left: names},
		{offers: "chat, LIC1-A-B, LIC1-C-D", left: "chat", err: ErrTwoKeys},
	} {
		r := request("", "")
		r.Header[SubprotocolHeader] = strings.Split(c.offers, "\n")
		var taken Taken
		key, err := taken.Key(r, noOriginal, []Carrier{{Kind: Subprotocol}})
		left := strings.Join(r.Header[SubprotocolHeader], "\n")
		if key != c.key || left != c.left || taken.SoleSubprotocol != c.sole || !errors.Is(err, c.err) {
			t.Errorf("%q: got key %q, left %q, sole %q, %v", c.offers, key, left, taken.SoleSubprotocol, err)
		}
	}
}
