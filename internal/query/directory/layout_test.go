package directory

import (
	"strings"
	"testing"
)

func TestNamesBelowTitlesAndBesideEmptyColumns(t *testing.T) {
	const rows, indented = "192.0.2.0/24,web\n2001:db8::/32,six\n", ",192.0.2.0/24,web\n,2001:db8::/32,six\n"
	for how, text := range map[string]string{
		"a title":                     "Our networks,\n,\nprefix,name\n" + rows,
		"titles and no headings":      "Address plan\nAs of 24.12.2026 18:55:17\n\n" + rows,
		"titles of two cells":         "Exported,2026-12-24T18:55:17+01:00\nBy,NetBox v4.1.2\nprefix,name\n" + rows,
		"a title, and other headings": "Network list\nSíť,Název\n" + rows,
		"groups above the headings":   "Where,,What\nID,Prefix,Name\n1,192.0.2.0/24,web\n2,2001:db8::/32,six\n",
		"units below the headings":    "ID,Prefix,Name\n,(CIDR),(text)\n1,192.0.2.0/24,web\n2,2001:db8::/32,six\n",
		"a heading over two rows":     "Site,Prefix,Owner\n,,Name\nx,192.0.2.0/24,web\ny,2001:db8::/32,six\n",
		"an empty first column":       indented,
		"that, with headings":         ",Netz,Ort\n" + indented,
		"that, with everything":       ";Plan;\n;;\n;IPv4 or IPv6;Use\n;CIDR;\n" + strings.ReplaceAll(indented, ",", ";"),
		"that, with the names first":  "\tweb\t192.0.2.0/24\n\tsix\t2001:db8::/32\n",
		"an empty column between":     "192.0.2.0/24,,web\n2001:db8::/32,,six\n",
		"two sheets joined":           "prefix,name\n192.0.2.0/24,web\nprefix,name\n2001:db8::/32,six\n",
		"a block of Markdown":         "```csv\nprefix,name\n" + rows + "```\n",
	} {
		n, err := parseNames([]byte(text))
		if err != nil || n.of(ip("192.0.2.1")) != "web" || n.of(ip("2001:db8::1")) != "six" || len(n) != 2 {
			t.Errorf("%s gives %v, %v", how, n, err)
		}
	}
}

func TestAMistypedFirstRowDoesNotPassForATitle(t *testing.T) {
	slips := []string{
		"192.0.2.300/24,a", "192.0.2/24,a", "192.0.2,a", "l92.0.2.0/24,a", "192.O.2.0/24,a", "192.0..2.0,a", "192.0.2.0/33,a", "192.0.2.0-24,a", "10.0/8,a",
		"192,0.2.0/24,a", "192.0.2.0/24 a", "192.0.2.0/24;a", "2001:db8::g/32,a", "2001:db8:/32,a", "2001:db8/32,a", "fe80:::1,Name",
	}
	// Below headings, even a word is data.
	words := []string{"ten,Guest network", "any,a", ",a", "ten"}
	for above, mistakes := range map[string][]string{
		"\n\n":                    slips,
		"Plan\n\n":                slips,
		"Plan\nprefix,name\n":     append(words, slips...),
		"Plan\nSíť,Název\n":       append(words, slips...),
		"prefix,name\nCIDR,any\n": append(words, slips...),
	} {
		for _, row := range mistakes {
			_, err := parseNames([]byte(above + row + "\n10.0.0.0/8,b\n10.1.0.0/16,c\n"))
			if err == nil || !strings.HasPrefix(err.Error(), "line 3: ") {
				t.Errorf("%q below %q gives %v", row, above, err)
			}
		}
	}
}
