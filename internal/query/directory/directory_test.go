package directory

import (
	"net/netip"
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var ip = netip.MustParseAddr

func (n names) at(addr netip.Addr, at int64) string {
	d := traffic.Directory{Names: traffic.NewNames(n)}
	name, _ := d.NameAt(addr, at)
	return name
}

func (n names) of(addr netip.Addr) string { return n.at(addr, 0) }

func TestNamesAsSpreadsheetsSaveThem(t *testing.T) {
	const want = `Büro, "Süd"`
	for how, text := range map[string]string{
		"plain":              "192.0.2.0/24,\"Büro, \"\"Süd\"\"\"\n192.0.2.7,printer\n2001:db8::/32,six",
		"CSV UTF-8":          "\uFEFFPrefix,Name\r\n192.0.2.0/24,\"Büro, \"\"Süd\"\"\"\r\n192.0.2.7/32,printer\r\n2001:db8::/32,six\r\n,\r\n,\r\n",
		"German Windows":     "Netz;Ort\r\n192.0.2.0/24;\"B\xFCro, \"\"S\xFCd\"\"\"\r\n192.0.2.7;printer\r\n2001:db8::/32;six\r\n",
		"a named separator":  "sep=|\n192.0.2.0/24|Büro, \"Süd\"\n192.0.2.7|printer\n2001:db8::/32|six\n",
		"Macintosh":          "\"Büro,\n\"\"Süd\"\"\",192.0.2.0/24\rprinter, 192.0.2.7 \rsix,2001:DB8::/32\r",
		"an address manager": "# export\nID,Prefix,VLAN,Description\n1,192.0.2.0/24,5,\"Büro, \"\"Süd\"\"\"\n2,192.0.2.7/32,,printer\n3,2001:db8::/32,,six\n4,10.0.0.0/8\n",
		"Unicode text": testbed.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(
			"192.0.2.0/255.255.255.0\tBüro, \"Süd\"\r\n192.0.2.7\tprinter\r\n2001:db8::/32\tsix\r\n")),
	} {
		n, err := parseNames([]byte(text))
		if got := [...]string{n.of(ip("192.0.2.1")), n.of(ip("192.0.2.7")), n.of(ip("2001:db8::1")), n.of(ip("10.0.0.1"))}; err != nil || got != [...]string{want, "printer", "six", ""} {
			t.Errorf("%s gives %q, %v", how, got, err)
		}
	}
}

func TestABadFileOfNamesIsRefusedByItsLine(t *testing.T) {
	for text, cause := range map[string]string{
		"":                               "no line with a prefix",
		"PK\x03\x04":                     "workbook",
		"192.0.2.300/24,a\n10.0.0.0/8,b": "line 1",
		"net,name\n10.0.0.0/8,a\nten,b":  `line 3: "ten" is not`,
		"10.0.0.0/8,a\n\n10.0.0.0/8,b":   "line 3: 10.0.0.0/8 has another name on line 1",
		"10.0.0.0/8,\"a\n" + strings.Repeat("10.1.0.0/16,b\n", 30): "quotation",
	} {
		if _, err := parseNames([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.40q gives %v, want %s", text, err, cause)
		}
	}
}

func FuzzNames(f *testing.F) {
	f.Add([]byte("sep=;\nprefix;name\n192.0.2.0/24;\"a;b\"\n::/0;c\n"))
	f.Add([]byte("Plan of 24.12.2026\n,Net,Use\n,CIDR,\n,192.0.2.0/24,a\n"))
	f.Add([]byte("\xFF\xFEa\x00,\x00:\x00:\x00"))
	f.Add([]byte("prefix,name,valid_from,until\n192.0.2.0/24,a,,31 May 2026\n192.0.2.0/24,b,1780272000,9999-12-31\n"))
	f.Add([]byte("192.0.2.0/24;a;13.01.2026;2026-06-01T14:30+02:00\n192.0.2.0/24;b;2026-06-02;-\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		n, _ := parseNames(data)
		for prefix, assignments := range n {
			for i, a := range assignments {
				if n.at(prefix.Addr(), a.From) == "" || len(a.Name) > maxNameLength || strings.ContainsAny(a.Name, "\r\n\t") {
					t.Fatalf("%v has the name %q, and its first address %q", prefix, a.Name, n.at(prefix.Addr(), a.From))
				}
				if a.From >= a.Until || i > 0 && a.From < assignments[i-1].Until {
					t.Fatalf("%v has the names %v", prefix, assignments)
				}
			}
		}
	})
}

func TestEachMakersLayoutOfAnMMDB(t *testing.T) {
	type fields = map[string]testbed.MMDBValue
	text := testbed.MMDBText
	systems := testbed.MMDB(t, fields{
		"192.0.2.0/24":  testbed.MMDBSystem(64496, "Example"),
		"2001:db8::/32": testbed.MMDBMap(fields{"asn": text("AS4200000000"), "as_name": text("Six")}),
	})
	countries := testbed.MMDB(t, fields{
		"192.0.2.0/25":   testbed.MMDBMap(fields{"country": testbed.MMDBMap(fields{"iso_code": text("NL")})}),
		"10.0.0.0/8":     testbed.MMDBMap(fields{"country_code": text("AU")}),
		"192.0.2.128/25": testbed.MMDBMap(fields{"country_code": text("de"), "country": text("Germany")}),
	})
	d := testbed.Must(Files{AS: systems, Country: countries}.Load())
	for address, want := range map[string]struct {
		system
		country string
	}{"192.0.2.1": {system{64496, "Example"}, "NL"}, "192.0.2.200": {system{64496, "Example"}, "DE"}, "2001:db8::1": {system{4200000000, "Six"}, ""}, "10.0.0.1": {}} {
		if number, owner := d.AS(ip(address)); (system{number, owner}) != want.system || d.Country(ip(address)) != want.country {
			t.Errorf("%s is in AS %d %q and in %q", address, number, owner, d.Country(ip(address)))
		}
	}

	packed := t.TempDir() + "/a.gz"
	testbed.Check(os.WriteFile(packed, []byte{0x1F, 0x8B}, 0o600))
	for cause, files := range map[string]Files{
		"has no AS numbers": {AS: countries}, "has no countries": {Country: systems}, "unpack": {AS: packed},
		"not an MMDB": {AS: "directory.go"}, "--names none: no such file": {Names: "none"}, "is a directory": {Country: "."},
	} {
		if _, err := files.Load(); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%+v gives %v, want %s", files, err, cause)
		}
	}
}
