// Passes objects with known contents to functions that each stand for one way to read a field.
#include <atomic>
#include <memory>
#include <string>
#include <string_view>

#define WATCHED __attribute__((noinline))
#define USE(value) __asm__ volatile("" : : "m"(value) : "memory")
#define TAKES(type, name) WATCHED void name(type value) { USE(value); }

struct Conn { long port = 80; int id = -7; std::string host = "a name too long to be kept inline"; };
struct Left { long pad = 0; int serial = 1; };
struct Right { int serial = 2; int right = 3; int hidden = 4; };
struct Shared { int common = 5; };
enum class State : unsigned char { Idle, Busy = 200 };
static int referred = 11;

struct Order : Left, Right, virtual Shared {
    int hidden = 6;
    std::string name = "k";
    std::string_view view = std::string_view("viewed").substr(0, 4);
    State state = State::Busy;
    std::atomic<int> count{-8};
    int &reference = referred;
    std::unique_ptr<Conn> owned = std::make_unique<Conn>();
    std::shared_ptr<Conn> counted = std::make_shared<Conn>();
    WATCHED void method() { USE(*this); }
};

TAKES(const Order &, name) TAKES(Order *, view) TAKES(Order &, state) TAKES(Order &, count)
TAKES(Order &, reference) TAKES(Order &, owned) TAKES(Order &, counted) TAKES(Order &, inherited)
TAKES(Order &, hiding) TAKES(Order &, qualified) TAKES(Conn *, inside) TAKES(Conn, by_value)
TAKES(const std::shared_ptr<Conn> &, smart)

WATCHED Conn object_result() { return Conn(); }

int main() {
    Order order;
    order.method();
    name(order), view(&order), state(order), count(order), reference(order), owned(order);
    counted(order), inherited(order), hiding(order), qualified(order), inside(order.owned.get());
    by_value(*order.owned), smart(order.counted);
    Conn made = object_result();
    USE(made);
}
