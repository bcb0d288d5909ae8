# A project in C alone, whose parts each look for the package.
cmake_minimum_required(VERSION 3.16)
project(consumer C)

find_package(handled REQUIRED)
find_package(handled 1.1 REQUIRED)

add_executable(consumer consumer.c)
target_link_libraries(consumer PRIVATE handled::json)
